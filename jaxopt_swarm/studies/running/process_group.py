"""The processes that `jax.distributed` has joined, when they share a stored study.

They exchange a few short strings through JAX's key-value store. Results go through the folder.
"""

import contextlib
import itertools
import time
from collections.abc import Iterator

import jax

from jaxopt_swarm.backend.compat import distributed_client

_STUDY_NUMBERS = itertools.count()
_POLL_SECONDS = 0.05
_SECONDS_TO_GATHER = 600
_LEAVING = "jaxopt_swarm/leaving"
_ADVICE = "Finished trials are kept: run the same command again, with any number of processes."


class ProcessGroup:
    """All the processes if `share` is set, and otherwise this one alone."""

    def __init__(self, share: bool) -> None:
        self.rank: int = jax.process_index() if share else 0
        self.size: int = jax.process_count() if share else 1
        # Every process calls `study` in the same order, so they agree on this number.
        self._prefix = f"jaxopt_swarm/{next(_STUDY_NUMBERS)}" if self.size > 1 else ""

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def agree_on(self, digest: str) -> None:
        if len(set(self.barrier("settings", digest, _SECONDS_TO_GATHER))) > 1:
            raise ValueError("The processes were given different studies: start each the same way.")

    def barrier(self, name: str, value: str = "here", seconds: float = float("inf")) -> list[str]:
        """Wait for all the processes, and return the value that each gave.

        JAX's public barrier is a collective, which could not report that a process has failed.
        """
        if self.size == 1:
            return [value]
        distributed_client().key_value_set(f"{self._prefix}/{name}/{self.rank}", value)
        deadline = time.monotonic() + seconds
        while True:
            # Failures are read first, since one that follows a process's arrival does not count.
            failures = self._failures(_ended_processes())
            values = _values(f"{self._prefix}/{name}")
            if len(values) == self.size:
                return values
            if failures:
                raise ChildProcessError(f"{failures[0]} {_ADVICE}")
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"Only {len(values)} of {self.size} processes began this study. Call it on "
                    "all of them, or pass share=False."
                )
            time.sleep(_POLL_SECONDS)

    def check(self) -> None:
        """Raise if another process has reported a failure."""
        if self.size > 1 and (failures := self._failures([])):
            raise ChildProcessError(f"{failures[0]} {_ADVICE}")

    @contextlib.contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """Tell the other processes of any exception raised here, so that they stop too."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and not isinstance(error, ChildProcessError):
                report = f"Process {self.rank} stopped: {error!r}."
                distributed_client().key_value_set(f"{self._prefix}/failed/{self.rank}", report)
            raise

    def _failures(self, ended: list[int]) -> list[str]:
        """Why the study cannot go on, with the most informative reason first."""
        deaths = [f"Process {rank} was killed, was cut off or ended early." for rank in ended]
        return [*_values(f"{self._prefix}/failed"), *deaths, *_values(_LEAVING)]


def leave() -> None:
    """Shut `jax.distributed` down, with process 0 last: JAX aborts any process that outlives it."""
    if jax.process_index() == 0:
        distributed_client().key_value_set(f"{_LEAVING}/0", "Process 0 ended early.")
        while len(_ended_processes()) < jax.process_count() - 1:
            time.sleep(_POLL_SECONDS)
    jax.distributed.shutdown()


def _values(directory: str) -> list[str]:
    return [value for _, value in distributed_client().key_value_dir_get(f"{directory}/")]


def _ended_processes() -> list[int]:
    """The ranks of those that have ended. This blocks until every live process has asked."""
    if not jax.config.values["jax_enable_recoverability"]:
        # JAX then aborts all the processes as soon as one dies.
        return []
    ranks = list(range(jax.process_count()))
    live = distributed_client().get_live_nodes(ranks)
    return [rank for rank in ranks if rank not in live]
