"""The table of algorithms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxopt_swarm.algorithms.evolution.bbo import BBO
from jaxopt_swarm.algorithms.evolution.cmaes import CMAES
from jaxopt_swarm.algorithms.evolution.de import DE
from jaxopt_swarm.algorithms.evolution.ga import GA
from jaxopt_swarm.algorithms.evolution.jso import JSO
from jaxopt_swarm.algorithms.evolution.lshade import LSHADE
from jaxopt_swarm.algorithms.evolution.lsrtde import LSRTDE
from jaxopt_swarm.algorithms.evolution.rdex import RDEx
from jaxopt_swarm.algorithms.evolution.sass import SASS
from jaxopt_swarm.algorithms.evolution.sep_cmaes import SepCMAES
from jaxopt_swarm.algorithms.physics.eo import EO
from jaxopt_swarm.algorithms.physics.gabsa import GABSA
from jaxopt_swarm.algorithms.physics.gsa import GSA
from jaxopt_swarm.algorithms.physics.mvo import MVO
from jaxopt_swarm.algorithms.physics.spring_search import SpringSearch
from jaxopt_swarm.algorithms.sampling.aoa import AOA
from jaxopt_swarm.algorithms.sampling.random_search import RandomSearch
from jaxopt_swarm.algorithms.sampling.sca import SCA
from jaxopt_swarm.algorithms.swarms.bso import BSO
from jaxopt_swarm.algorithms.swarms.clssa import CLSSA
from jaxopt_swarm.algorithms.swarms.fpa import FPA
from jaxopt_swarm.algorithms.swarms.gwo import GWO
from jaxopt_swarm.algorithms.swarms.hho import HHO
from jaxopt_swarm.algorithms.swarms.krill_herd import KrillHerd
from jaxopt_swarm.algorithms.swarms.mfo import MFO
from jaxopt_swarm.algorithms.swarms.pso import PSO
from jaxopt_swarm.algorithms.swarms.sfa import SFA
from jaxopt_swarm.algorithms.swarms.sparrow import Sparrow
from jaxopt_swarm.algorithms.swarms.spso import SPSO
from jaxopt_swarm.algorithms.swarms.woa import WOA
from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.base.pytree import is_traced
from jaxopt_swarm.core.search.algorithm import Algorithm


class Entry(NamedTuple):
    build: Callable[..., Algorithm]
    title: str  # appears in every listing and report, so it states any caveat


ENTRIES = {
    "gsa": Entry(GSA, "Gravitational Search"),
    "gabsa": Entry(GABSA, "Gravitational Search with annealing"),
    "spring_search": Entry(SpringSearch, "Spring Search, repaired (departs from the paper)"),
    "spring_search_literal": Entry(
        functools.partial(SpringSearch, step_scale=1.0, greedy=False),
        "Spring Search as printed (stalls)",
    ),
    "krill_herd": Entry(KrillHerd, "Krill Herd"),
    "sparrow": Entry(Sparrow, "Sparrow Search"),
    "clssa": Entry(CLSSA, "Chaotic Sparrow Search (a partial reconstruction)"),
    "sfa": Entry(SFA, "Special Forces"),
    "pso": Entry(PSO, "Particle swarm"),
    "spso": Entry(SPSO, "Standard PSO 2007"),
    "ga": Entry(GA, "Real-coded genetic algorithm"),
    "gwo": Entry(GWO, "Grey wolf"),
    "woa": Entry(WOA, "Whale"),
    "hho": Entry(HHO, "Harris hawks"),
    "eo": Entry(EO, "Equilibrium optimizer"),
    "aoa": Entry(AOA, "Arithmetic optimization"),
    "sca": Entry(SCA, "Sine cosine"),
    "mvo": Entry(MVO, "Multi-verse"),
    "mfo": Entry(MFO, "Moth-flame"),
    "bbo": Entry(BBO, "Biogeography-based optimization"),
    "fpa": Entry(FPA, "Flower pollination"),
    "bso": Entry(BSO, "Beetle swarm"),
    "de": Entry(DE, "Differential evolution"),
    "lshade": Entry(LSHADE, "L-SHADE"),
    "jso": Entry(JSO, "jSO"),
    "lsrtde": Entry(LSRTDE, "L-SRTDE"),
    "rdex": Entry(RDEx, "RDEx"),
    "sass": Entry(SASS, "Self-adaptive spherical search"),
    "cmaes": Entry(CMAES, "CMA-ES with restarts"),
    "sep_cmaes": Entry(SepCMAES, "sep-CMA-ES"),
    "random_search": Entry(RandomSearch, "Random search"),
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(ENTRIES)


def canonical(name: str) -> str:
    if isinstance(name, str) and name.strip().lower() == "ssa":
        raise ValueError(
            "'ssa' means spring, sparrow or salp search, depending on the paper. Which one: "
            "'spring_search' or 'sparrow'? Salp search is not in this library."
        )
    return resolve("algorithm", name, ENTRIES, {"kh": "krill_herd", "rga": "ga"})


def get(name: str, **options: Any) -> Algorithm:
    """Build an algorithm from its name, in any letter case, and its constructor's options."""
    return ENTRIES[canonical(name)].build(**options)


def name_of(algorithm: Algorithm) -> str:
    """The registry's name for an algorithm; its class's name if it is the user's own."""
    if (
        type(algorithm) is SpringSearch
        and not is_traced(algorithm)
        and not algorithm.greedy
        and algorithm.step_scale == 1
    ):
        return "spring_search_literal"
    kind = type(algorithm)
    return next((name for name, entry in ENTRIES.items() if entry.build is kind), kind.__name__)


def title_of(algorithm: Algorithm) -> str:
    name = name_of(algorithm)
    return ENTRIES[name].title if name in ENTRIES else name
