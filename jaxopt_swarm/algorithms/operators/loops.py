"""Sums, sorts and loops over members, each in the form that suits the device."""

from jaxopt_swarm.backend.lanes import in_any_trial
from jaxopt_swarm.backend.loops.pairwise import count_up_to, in_groups, sum_first, sum_pulls
from jaxopt_swarm.backend.loops.rows import Block, fold_blocks, if_needed, overwritten
from jaxopt_swarm.core.search import sorting
from jaxopt_swarm.core.search.live import Score, evaluate_blocks, evaluate_groups

__all__ = [
    "Block",
    "Score",
    "count_up_to",
    "evaluate_blocks",
    "evaluate_groups",
    "fold_blocks",
    "if_needed",
    "in_any_trial",
    "in_groups",
    "overwritten",
    "sorting",
    "sum_first",
    "sum_pulls",
]
