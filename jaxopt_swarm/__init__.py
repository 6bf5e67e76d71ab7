"""Population optimizers in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

import jaxopt_swarm.base.interrupts  # noqa: F401  (first, so the command hears Ctrl-C as JAX loads)
from jaxopt_swarm import algorithms, kit, problems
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
from jaxopt_swarm.algorithms.polished import Polished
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
from jaxopt_swarm.base.pytree import static
from jaxopt_swarm.base.version import __version__ as __version__
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.search.evaluation import evaluate
from jaxopt_swarm.core.search.rescoring import rescore
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.drivers.ask_tell.session import AskTell
from jaxopt_swarm.drivers.gradients.argmin import argmin
from jaxopt_swarm.drivers.gradients.polish import polish
from jaxopt_swarm.drivers.gradients.stationary import Optimality
from jaxopt_swarm.drivers.least_squares.api import least_squares
from jaxopt_swarm.drivers.minimize import minimize
from jaxopt_swarm.drivers.result import Result, Status
from jaxopt_swarm.drivers.run.api import run
from jaxopt_swarm.drivers.saving.checkpoint import load_state, save_state
from jaxopt_swarm.drivers.scipy_de import differential_evolution
from jaxopt_swarm.studies.audits.bias import bias
from jaxopt_swarm.studies.audits.replication import replicate
from jaxopt_swarm.studies.running.study import study
from jaxopt_swarm.studies.storage.folder import load

if TYPE_CHECKING:
    from jaxopt_swarm import plots as plots
    from jaxopt_swarm import stats as stats
    from jaxopt_swarm import testing as testing

__all__ = [
    "AOA",
    "BBO",
    "BSO",
    "CLSSA",
    "CMAES",
    "DE",
    "EO",
    "FPA",
    "GA",
    "GABSA",
    "GSA",
    "GWO",
    "HHO",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "MFO",
    "MVO",
    "PSO",
    "SASS",
    "SCA",
    "SFA",
    "SPSO",
    "WOA",
    "Algorithm",
    "AskTell",
    "KrillHerd",
    "Optimality",
    "Polished",
    "Problem",
    "RDEx",
    "RandomSearch",
    "Result",
    "SepCMAES",
    "Sparrow",
    "SpringSearch",
    "State",
    "Status",
    "algorithms",
    "argmin",
    "bias",
    "differential_evolution",
    "evaluate",
    "kit",
    "least_squares",
    "load",
    "load_state",
    "minimize",
    "polish",
    "problems",
    "replicate",
    "rescore",
    "run",
    "save_state",
    "static",
    "study",
]


def __getattr__(name: str) -> Any:
    # These import xarray, matplotlib and chex, so they wait until they are used.
    if name in ("plots", "stats", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
