"""The five papers' experiments, run again and set beside what they published."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxopt_swarm.base.checks import resolve, whole_number
from jaxopt_swarm.base.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

PAPERS = ("dehghani", "kleingeld", "gandomi", "tang", "zhang")
_ALIASES = {
    "spring_search": "dehghani",
    "gsa": "kleingeld",
    "gabsa": "kleingeld",
    "krill_herd": "gandomi",
    "gandomi_alavi": "gandomi",
    "clssa": "tang",
    "sfa": "zhang",
}


def replicate(
    paper: str,
    *,
    trials: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: Any = None,
) -> "pd.DataFrame":
    """Run a paper's experiments at its settings, in float64.

    Args:
        paper: "dehghani", "kleingeld", "gandomi", "tang" or "zhang", or its algorithm's name.
        trials: by default, as many as the paper ran.
        out: a folder under which the studies are kept, so that the call can resume.
        progress: as for `study`.

    Returns:
        A pandas table with a row for each figure or claim: published, measured, a 95% interval
        (low, high), a verdict and a note. `attrs["rule"]` states how verdicts are reached.
        Figures also say whether their `settings` are the stated ones, or inferred from the figures.
    """
    from jaxopt_swarm.studies.audits.replication import claims, verdicts

    paper = resolve("paper", paper, PAPERS, _ALIASES)
    if trials is not None:
        trials = whole_number("trials", trials, 2)

    def settings(experiment: str, runs: int) -> dict[str, Any]:
        folder = None if out is None else Path(out) / paper / experiment
        return {
            "trials": trials or runs,
            "seed": seed,
            "dtype": "float64",
            "out": folder,
            "progress": progress,
        }

    table = claims.tang(settings) if paper == "tang" else verdicts.compared(paper, settings)
    table.attrs["rule"] = claims.RULE if paper == "tang" else verdicts.RULE
    return table
