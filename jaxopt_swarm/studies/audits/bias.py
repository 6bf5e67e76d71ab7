"""How much an algorithm owes to where the classical test functions put their optima.

After Kudela, "A critical problem in benchmarking and analysis of evolutionary computation methods"
(2022), and "The evolutionary computation methods no one should use" (2023).
"""

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxopt_swarm.problems as problems
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.moved import placed
from jaxopt_swarm.problems.registry import SUITES, is_fenced
from jaxopt_swarm.studies.running.study import study

if TYPE_CHECKING:
    import pandas as pd

ERROR_FLOOR, THRESHOLD = 1e-8, 10
# Each bias is the ratio of the errors on two forms of the same functions.
_RATIOS = {
    "centre": ("shifted", "plain"),
    "diagonal": ("shifted", "diagonal"),
    "rotation": ("rotated", "shifted"),
}


def forms(name: str, dim: int, seed: int) -> dict[str, Problem]:
    """A function with its optimum where it was published, and in three other places."""
    plain, shifted = problems.get(name, dim), problems.get(name, dim, shift=seed)
    # The diagonal optimum is as far from the centre as the shifted one, so only directions differ.
    offset = np.sqrt(np.mean(shifted.x_opt**2)) * (-1) ** seed
    return {
        # It is shifted by nothing, so that it shares a compiled program with the next two.
        "plain": placed(plain, plain.x_opt, None, is_fenced(name), plain.name),
        "shifted": shifted,
        "diagonal": placed(plain, np.full(dim, offset), None, is_fenced(name), plain.name),
        "rotated": problems.get(name, dim, shift=seed, rotate=seed),
    }


def bias(
    algorithms: Any,
    *,
    trials: int = 16,
    dim: int = 30,
    max_evals: int = 50_000,
    seed: int = 0,
    **settings: Any,
) -> "pd.DataFrame":
    """Measure centre, diagonal and rotation bias on F1 to F13, in float64.

    Each figure is a geometric mean, over the functions, of the ratio of two mean errors, with
    errors floored at 1e-8:

        centre     each coordinate of the optimum shifted on its own, over unshifted
        diagonal   the same, over a shift of equal length that keeps all coordinates equal
        rotation   shifted and rotated, over shifted

    A figure above 10 counts as bias. `error` is the geometric mean of the shifted errors.

    Args:
        algorithms: as for `study`. They may include your own.
        settings: `out`, `progress` and `sweep`, as for `study`.
    """
    import pandas as pd

    names = SUITES["scalable"]
    every_form = {
        f"{name} {form}": problem
        for index, name in enumerate(names)
        for form, problem in forms(name, dim, 100 * seed + index).items()
    }
    settings.update(trials=trials, max_evals=max_evals, seed=seed, dtype="float64", history=0)
    result = study(algorithms, every_form, **settings)
    errors = (result.best_f - result["f_opt"]).where(result.feasible, np.inf)
    logs = np.log(np.maximum(errors, ERROR_FLOOR).mean("trial"))

    def level(form: str) -> np.ndarray:
        return logs.sel(problem=[f"{name} {form}" for name in names]).mean("problem").values

    ratios = {kind: np.exp(level(top) - level(bottom)) for kind, (top, bottom) in _RATIOS.items()}
    table = pd.DataFrame(ratios, index=pd.Index(result.algorithm.values, name="algorithm"))
    biased = [", ".join(row.index[row > THRESHOLD]) or "no" for _, row in table.iterrows()]
    return table.assign(error=np.exp(level("shifted")), biased=biased)
