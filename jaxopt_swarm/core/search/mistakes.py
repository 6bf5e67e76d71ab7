"""Naming the mistakes that an algorithm's author makes, with the line and the fix."""

import dataclasses
import inspect
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[2]
_NOT_THE_AUTHORS = (
    *(str(_PACKAGE / layer) for layer in ("base", "backend", "core", "kit", "drivers")),
    str(Path(jax.__file__).parent / "_")[:-1],
    "<string>",
    sys.modules["contextlib"].__file__ or "<",
)
_FIXES: dict[type[Exception], str] = {
    dataclasses.FrozenInstanceError: (
        "States, members and algorithms cannot be changed. Make a new state, as in "
        "`state = state.replace(memory=...)`, and return it."
    ),
    jax.errors.TracerBoolConversionError: (
        "A Python `if`, `and` or `while` cannot depend on an array or a coefficient. Use "
        "`jnp.where(condition, a, b)`, or declare the option with `js.static(default=...)`."
    ),
    jax.errors.TracerIntegerConversionError: (
        "A count or a size must be known in advance: declare the option as "
        "`name: int = js.static(default=...)`. To index a list, make it a `jnp.array` first."
    ),
    jax.errors.TracerArrayConversionError: "Use `jax.numpy` here in place of NumPy.",
    jax.errors.NonConcreteBooleanIndexError: (
        "A mask cannot select rows, since shapes are fixed. Use `jnp.where(mask, a, b)`."
    ),
    jax.errors.ConcretizationTypeError: (
        "This needs a known number. Use `jax.numpy` in place of `math`, `int` and `float`, or "
        "declare the option with `js.static(default=...)`."
    ),
}


class AlgorithmError(TypeError, ValueError):
    """An algorithm breaks a rule of `start` or `advance`."""


def authors_line(frames: Iterable[traceback.FrameSummary] | None = None) -> str:
    """The innermost line of the algorithm's own code in these frames, by default the stack."""
    frames = traceback.extract_stack() if frames is None else frames
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_AUTHORS)]
    return f"{own[-1].filename}, line {own[-1].lineno}" if own else "the algorithm"


def defined_at(hook: Callable[..., Any]) -> str:
    code = getattr(inspect.unwrap(hook), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else "the algorithm"


def call_hook(hook: Callable[..., Any], state: T, problem: Any) -> T:
    """Call `start` or `advance`, and explain the errors that JAX and dataclasses leave cryptic."""
    try:
        returned = hook(state, problem)
    except tuple(_FIXES) as error:
        fix = next(fix for kind, fix in _FIXES.items() if isinstance(error, kind))
        line = authors_line(traceback.extract_tb(error.__traceback__))
        raise AlgorithmError(f"{line}: {fix}") from error
    if not isinstance(returned, type(state)):
        got = "nothing" if returned is None else f"a {type(returned).__name__}"
        raise AlgorithmError(
            f"{defined_at(hook)}: {getattr(hook, '__name__', 'the hook')} returned {got}. End it "
            "with `return state`, or with `return state.replace(population=..., memory=...)`."
        )
    return returned


def check_layout(hook: Callable[..., Any], before: Any, after: Any) -> None:
    """Raise if a step changes the state's shapes or types, which a compiled loop cannot allow."""

    def shapes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)

    def fits(old: Any, new: Any) -> bool:
        # A Python number is weakly typed, so JAX converts it to the old type.
        kinds = new.dtype == old.dtype or getattr(new, "weak_type", False)
        return new.shape == old.shape and kinds

    for field in dataclasses.fields(before):
        old, new = getattr(before, field.name), getattr(after, field.name)
        same = jax.tree.structure(old) == jax.tree.structure(new)  # type: ignore[operator]
        if not (same and all(jax.tree.leaves(jax.tree.map(fits, old, new)))):
            fix = "Give it its full shape and type in `start`."
            if field.name == "population":
                fix = "Keep the members that `evaluate` returns, as many as there were."
            raise AlgorithmError(
                f"{defined_at(hook)}: advance turns state.{field.name} from {shapes(old)} into "
                f"{shapes(new)}, but its shape and type must stay the same. {fix}"
            )
