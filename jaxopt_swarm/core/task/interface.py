"""All that the search may ask of a problem."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from jax import Array

from jaxopt_swarm.base.pytree import PyTree
from jaxopt_swarm.core.host.callback import Host
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.box import Box


class Scores(NamedTuple):
    """The raw outcome of a batch, a row for each point."""

    x: Array  # flat legal values
    f: Array
    residuals: Array  # each inequality's value, then the size of each equality's
    excess: Array  # how far each residual is beyond what is allowed; 0 where it holds
    h: Array | None = None  # the equalities with their signs; None if they were told, not computed


class Noise(Protocol):
    """The random numbers of one batch of evaluations."""

    @property
    def step(self) -> Array:
        """The trial's count of evaluations before the batch."""

    def keys(self, name: str, count: int) -> Array: ...


class Task(ABC):
    """A problem as an algorithm sees it: a flat, continuous box whose points can be scored."""

    lower: PyTree
    upper: PyTree

    @property
    def dim(self) -> int:
        """The number of scalar variables."""
        return bounds.size(self.lower)

    @property
    @abstractmethod
    def box(self) -> Box:
        """The flat box that algorithms search."""

    @property
    @abstractmethod
    def sign(self) -> Array | float:
        """-1 when maximising, else 1."""

    @property
    @abstractmethod
    def has_equalities(self) -> Array | bool: ...

    @property
    def host(self) -> Host | None:
        """What reaches the functions, if they are plain Python."""
        return None

    @abstractmethod
    def encode(self, x: Array) -> Array:
        """Flat values to search points."""

    @abstractmethod
    def decode(self, points: Array) -> Array:
        """Search points to flat legal values."""

    @abstractmethod
    def score(self, points: Array, noise: Noise, live: Array | None, sparse: bool) -> Scores:
        """Score search points. Rows that are not `live` may be skipped and hold anything.

        `sparse` says that such rows are common enough to be worth a loop that skips them.
        """
