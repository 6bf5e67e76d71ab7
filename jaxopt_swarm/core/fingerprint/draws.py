"""Noticing that a function draws from a NumPy or Python generator, which JAX cannot see."""

import contextlib
import random
import sys
import threading
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import numpy as np

from jaxopt_swarm.core.fingerprint.libraries import OURS, PYTHON, library_at
from jaxopt_swarm.core.fingerprint.objects import reach

# Another thread's draws are most unlikely to coincide with one line in so many calls.
_CALLS = 12


def generators_of(root: Any) -> list[Any]:
    """The generators that `root` can reach, apart from the global ones."""
    kinds = (np.random.BitGenerator, random.Random)
    found = (value for _, value, _ in reach(root) if issubclass(type(value), kinds))
    return [value for value in found if not isinstance(value, random.SystemRandom)]


def states(generators: Sequence[Any] = ()) -> list[Any]:
    """The states of the two global generators, and of these."""
    own = [g.getstate() if isinstance(g, random.Random) else g.state for g in generators]
    return [random.getstate(), *map(_comparable, [np.random.get_state(legacy=False), *own])]


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return list(map(_comparable, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def line_that_draws(call: Callable[[], Any], generators: Sequence[Any] = ()) -> str | None:
    """The file and line at which `call` itself draws; None if it does not.

    Other threads may move the same generators at any moment. So a line counts only if they move
    during it in every call. A line that always leaves the same state has seeded its own draws.
    """
    # From NumPy 2.4 this lock is reentrant, so holding it shuts out only other threads' draws.
    lock: Any = np.random.get_bit_generator().lock  # type: ignore[attr-defined]
    with lock if isinstance(lock, type(threading.RLock())) else contextlib.nullcontext():
        suspects = _moves(call, generators)
        for _ in range(_CALLS - 1):
            if not suspects:
                break
            moves = _moves(call, generators)
            suspects = {at: left for at, left in suspects.items() if moves.get(at, left) != left}
    return next((line for line, *_ in suspects), None)


def _is_watched(frame: FrameType | None) -> bool:
    """Neither JAX nor this library draws, and watching all their lines would be slow."""
    while frame is not None and library_at(frame.f_code.co_filename) in (PYTHON, "numpy"):
        frame = frame.f_back
    return frame is not None and library_at(frame.f_code.co_filename) not in ("jax", OURS)


def _moves(call: Callable[[], Any], generators: Sequence[Any]) -> dict[Any, Any]:
    """The places at which the generators moved, with the state that each left."""
    moves: dict[Any, Any] = {}
    place, before, users_line = None, None, ""

    def on_event(frame: FrameType, event: str, _: Any) -> Any:
        nonlocal place, before, users_line
        running: Any = frame.f_back if event == "return" else frame
        if place is None and not _is_watched(running):
            return None
        now = states(generators)
        if place is not None and now != before:
            moves[place] = now
        place, before = None, now
        if _is_watched(running):
            if library_at(running.f_code.co_filename) is None:
                users_line = f"{running.f_code.co_filename}, line {running.f_lineno}"
            place = (users_line, running.f_code, running.f_lasti)
        frame.f_trace_lines = _is_watched(frame)
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_event)
    try:
        call()
    finally:
        sys.settrace(previous)
    return moves
