"""Statistics, tables, imports, exports and reports of a study."""

from jaxopt_swarm.studies.analysis.complexity import complexity
from jaxopt_swarm.studies.analysis.diversity import exploration
from jaxopt_swarm.studies.analysis.export import to_csv, to_ioh
from jaxopt_swarm.studies.analysis.importing import from_csv
from jaxopt_swarm.studies.analysis.paper import paper
from jaxopt_swarm.studies.analysis.report import report
from jaxopt_swarm.studies.analysis.scores import competition_score
from jaxopt_swarm.studies.analysis.statistics import (
    compare,
    friedman,
    mean_ranks,
    post_hoc,
    ranks,
    signed_rank,
    summary,
    win_tie_loss,
)
from jaxopt_swarm.studies.analysis.tables import table

__all__ = [
    "compare",
    "competition_score",
    "complexity",
    "exploration",
    "friedman",
    "from_csv",
    "mean_ranks",
    "paper",
    "post_hoc",
    "ranks",
    "report",
    "signed_rank",
    "summary",
    "table",
    "to_csv",
    "to_ioh",
    "win_tie_loss",
]
