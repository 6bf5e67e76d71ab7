"""Tang et al.'s claims for CLSSA. The numbers come from their text, not their tables."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from scipy import stats

import jaxopt_swarm.problems as problems
from jaxopt_swarm.algorithms.swarms.clssa import CLSSA
from jaxopt_swarm.algorithms.swarms.sparrow import Sparrow
from jaxopt_swarm.base.numerics import as_float
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.kit.chaos import MAPS, ORBIT_LENGTH, orbit
from jaxopt_swarm.problems.registry import SUITES, is_scalable
from jaxopt_swarm.studies.analysis.costs import costs, on_grid
from jaxopt_swarm.studies.analysis.statistics import win_tie_loss
from jaxopt_swarm.studies.audits.replication.verdicts import Settings
from jaxopt_swarm.studies.running.study import study

RULE = (
    "A claim is 'reproduced' when the measured number is within 10% of the claimed one, and "
    "otherwise our result is 'better' or 'worse'. Algorithms compare by their mean values, to five "
    "digits. The interval comes from resampling the trials. CLSSA is a partial reconstruction, so "
    "a miss may be ours."
)
_RIVALS = ["sparrow", "woa", "bso", "pso", "gsa", "hho", "gwo", "sca", "mvo", "mfo", "bbo", "fpa"]
_NO_WORSE_THAN_SPARROW = dict(zip(MAPS, (17, 17, 15, 17, 16, 16, 16, 14, 15, 15), strict=True))
_DESIGNS = ["pressure_vessel_discrete", "tension_spring", "welded_beam"]
_RESAMPLES = 500


class ChaoticSparrow(Sparrow):
    """CLSSA with only its chaotic map. The orbit is an array, so ten maps share one program."""

    alarms: Any

    def _alarm(self, state: State) -> Array:
        return as_float(self.alarms)[(state.step - 1) % ORBIT_LENGTH]


class Claim(NamedTuple):
    experiment: str
    statement: str
    claimed: float
    more_is_better: bool
    trials: xr.Dataset  # the algorithm that the claim is about comes first
    measure: Callable[[np.ndarray], float]  # takes costs of shape (algorithm, problem, trial)
    note: str = ""


def _means(cost: np.ndarray) -> np.ndarray:
    """The means over trials, rounded to five digits."""
    return np.char.mod("%.4e", cost.mean(axis=2)).astype(float)


def _place(cost: np.ndarray) -> float:
    """The first algorithm's place in the order of mean ranks."""
    mean_ranks = stats.rankdata(_means(cost), axis=0).mean(axis=1)
    return float(1 + np.sum(mean_ranks < mean_ranks[0]))


def _unbeaten(cost: np.ndarray) -> float:
    """The number of problems on which no algorithm has a better mean than the first."""
    means = _means(cost)
    return float(np.sum(means[0] <= means.min(axis=0)))


def _orders_gained(cost: np.ndarray) -> float:
    mine, theirs = np.log10(np.maximum(cost.mean(axis=2)[:, 0], 1e-300))
    return float(theirs - mine)


def _functions(suite: str, dim: int) -> list[Problem]:
    names = ["step_no_floor" if name == "step" else name for name in SUITES[suite]]
    return [problems.get(name, dim if is_scalable(name) else None) for name in names]


def _tests(trials: xr.Dataset) -> str:
    counts = win_tie_loss(trials, str(trials.algorithm.values[0])).sum()
    return "rank-sum tests: {win} wins, {tie} ties, {loss} losses".format(**counts)


def _claims(settings: Settings) -> Iterator[Claim]:
    entrants = {
        **{name: name for name in ["clssa", *_RIVALS]},
        **{name: ChaoticSparrow(alarms=orbit(name)) for name in MAPS},
        "spiral": CLSSA(chaos=None, adaptive_step=False),
        "adaptive step": CLSSA(chaos=None, spiral=False),
    }
    low = study(entrants, _functions("classical", 30), steps=300, history=0, **settings("30-D", 30))

    for name, count in _NO_WORSE_THAN_SPARROW.items():
        pair = low.sel(algorithm=[name, "sparrow"])
        statement = f"functions on which the {name} map is no worse than Sparrow"
        yield Claim("ten maps", statement, count, True, pair, _unbeaten, _tests(pair))
    maps = low.sel(
        algorithm=["iterative", *(name for name in MAPS if name != "iterative"), "sparrow"]
    )
    yield Claim("ten maps", "place of the iterative map, of 11", 1, False, maps, _place)

    parts = ["iterative", "spiral", "adaptive step"]
    whole = low.sel(algorithm=["clssa", *parts, "sparrow"])
    yield Claim("ablation", "place of CLSSA, of 5", 1, False, whole, _place)
    for part in parts:
        pair = low.sel(algorithm=[part, "sparrow"])
        statement = f"place of '{part}' alone, against Sparrow"
        yield Claim("ablation", statement, 1, False, pair, _place, _tests(pair))

    field, pair = low.sel(algorithm=["clssa", *_RIVALS]), low.sel(algorithm=["clssa", "sparrow"])
    yield Claim("13 algorithms", "place of CLSSA", 1, False, field, _place)
    yield Claim(
        "13 algorithms", "functions on which no rival beats CLSSA", 12, True, field, _unbeaten
    )
    statement = "functions on which CLSSA is no worse than Sparrow"
    yield Claim("13 algorithms", statement, 23, True, pair, _unbeaten, _tests(pair))
    for name, orders in (("rosenbrock", 19), ("penalized_1", 17), ("penalized_2", 11)):
        statement = f"orders of magnitude gained on Sparrow on {name}"
        yield Claim(
            "13 algorithms", statement, orders, True, pair.sel(problem=[name]), _orders_gained
        )

    high = study(
        ["clssa", *_RIVALS],
        _functions("scalable", 100),
        steps=300,
        history=0,
        **settings("100-D", 30),
    )
    yield Claim("100 dimensions", "place of CLSSA", 1, False, high, _place)
    statement = "of F1-F6, F12 and F13, those on which no rival beats CLSSA"
    yield Claim(
        "100 dimensions", statement, 8, True, high.isel(problem=[*range(6), 11, 12]), _unbeaten
    )

    designs = study("clssa", _DESIGNS, steps=500, history=0, **settings("designs", 30))
    for name in _DESIGNS:
        one = designs.sel(problem=[name])
        optimum = float(one["f_opt"].item())

        def matched(cost: np.ndarray, optimum: float = optimum) -> float:
            return float(cost.min() <= 1.001 * optimum)

        found = costs(on_grid(one))
        note = f"best {found.min():.7g}, median {np.median(found):.7g}, optimum {optimum:.7g}"
        statement = f"the best {name} is within 0.1% of the best known (1 for yes)"
        yield Claim("designs", statement, 1, True, one, matched, note)


def tang(settings: Settings) -> pd.DataFrame:
    rows, generator = [], np.random.default_rng(0)
    for claim in _claims(settings):
        cost = costs(on_grid(claim.trials))
        draws = (generator.integers(cost.shape[2], size=cost.shape) for _ in range(_RESAMPLES))
        resampled = [claim.measure(np.take_along_axis(cost, draw, axis=2)) for draw in draws]
        low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")
        measured = claim.measure(cost)
        verdict = "better" if (measured > claim.claimed) == claim.more_is_better else "worse"
        rows.append(
            {
                "experiment": claim.experiment,
                "claim": claim.statement,
                "published": claim.claimed,
                "measured": measured,
                "low": low,
                "high": high,
                "verdict": "reproduced" if abs(measured / claim.claimed - 1) <= 0.1 else verdict,
                "note": claim.note,
            }
        )
    return pd.DataFrame(rows)
