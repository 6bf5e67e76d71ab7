"""The public building blocks of an algorithm, from which the built-in ones are made too.

The operators are defined in this folder. The rest is re-exported from the layers below.
"""

from jaxopt_swarm.backend.arithmetic import cos_2pi, sin_pi
from jaxopt_swarm.backend.fusion import computed_once
from jaxopt_swarm.backend.loops.pairwise import distances
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.numerics import as_float, divide, norm, root, round_half_up, take
from jaxopt_swarm.base.pytree import static
from jaxopt_swarm.core.problem.box import Box
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.core.search.evaluation import evaluate
from jaxopt_swarm.core.search.members import Members
from jaxopt_swarm.core.search.options import coefficient, named, scheduled
from jaxopt_swarm.core.search.random import Random
from jaxopt_swarm.core.search.state import State
from jaxopt_swarm.core.task.interface import Task
from jaxopt_swarm.kit.boundaries import halfway_to_bound, reflect, wrap
from jaxopt_swarm.kit.chaos import chaotic
from jaxopt_swarm.kit.sampling import levy, partners, permutation, roulette, tournament

__all__ = [
    "Algorithm",
    "Box",
    "Members",
    "Random",
    "State",
    "Task",
    "as_float",
    "chaotic",
    "coefficient",
    "computed_once",
    "cos_2pi",
    "distances",
    "divide",
    "evaluate",
    "halfway_to_bound",
    "levy",
    "named",
    "norm",
    "partners",
    "permutation",
    "reflect",
    "root",
    "roulette",
    "round_half_up",
    "scheduled",
    "sin_pi",
    "static",
    "take",
    "tournament",
    "whole_number",
    "wrap",
]
