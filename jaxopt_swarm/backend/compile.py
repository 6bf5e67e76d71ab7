"""How the drivers compile: XLA's options, the precision, and the switch to plain JAX."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.backend import compat, machine
from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.backend.jaxpr.reading import LONGEST_PLAIN_SUM, summarize

Options = tuple[tuple[str, Any], ...]

_COMMON = {
    # XLA's library kernels for sums are built for large arrays, and are slower on ours.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # At level 3, LLVM unrolls the loop over lanes and then cannot vectorise it.
    "xla_backend_optimization_level": 2,
    # Splitting a program's code among threads adds work, and the programs compile side by side.
    "xla_cpu_parallel_codegen_split_count": 1,
}
_THROUGHPUT = {compat.NEW_EMITTERS_OPTION: True, **_COMMON}
# The older code generator compiles twice as fast but does not vectorise our loops, which suits a
# program that runs only briefly.
_LATENCY = {compat.NEW_EMITTERS_OPTION: False, **_COMMON}
# Without LLVM's optimizations it compiles five times as fast again, and runs a quarter as fast.
_ONCE = {**_LATENCY, "xla_backend_optimization_level": 0}
# By default XLA uses vectors of at most 256 bits. A CPU that has no wider ones ignores this.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}

# This pass splits every sum of over 32 terms. That keeps long sums accurate, but to short ones it
# only adds kernels.
_SPLIT_SUMS = "tree_reduction_rewriter"
# This pass spreads each kernel over threads. When chunks of trials keep all the cores busy, that
# costs more than it saves.
_PARALLEL_KERNELS = "cpu-parallel-task-assigner"

# For each profile, the options that it sets and the passes that it skips.
_PROFILES: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "throughput": (_THROUGHPUT, (compat.DROP_BARRIERS_PASS,)),
    "throughput on one core": (_THROUGHPUT, (compat.DROP_BARRIERS_PASS, _PARALLEL_KERNELS)),
    "latency": (_LATENCY, ()),
    "once": (_ONCE, ()),
    "plain": ({}, ()),
}


# JAX keys its caches on this, so that a tuned trace is never reused for a plain call.
_PLAIN = jax.make_user_context(False)
# The options for programs that set none. It too keys JAX's caches, so such a program stays apart.
_DEFAULT_OPTIONS = jax.make_user_context(())


def is_plain() -> bool:
    """Whether to use only `jit`, `vmap` and `scan`, under XLA's own options.

    This call is also what passes a change of JAXOPT_SWARM_PLAIN on to JAX's caches. A driver must
    therefore make it before it calls a jitted function.
    """
    _PLAIN.set_global(os.getenv("JAXOPT_SWARM_PLAIN", "").strip() not in ("", "0"))
    return _PLAIN.value or is_eager()


def is_eager() -> bool:
    """Whether `jax.disable_jit` is on, so that functions should be called with concrete values."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_staged() -> bool:
    """Whether the caller is under `jit`, or another transformation that traces even a new array."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def plain_jax() -> contextlib.AbstractContextManager[Any]:
    """A context in which this thread behaves as under JAXOPT_SWARM_PLAIN=1."""
    return _PLAIN(True)


def jitted(function: Callable[..., Any], profile: str, static: tuple[str, ...] = ()) -> Any:
    """`jax.jit` with a profile's options, whose programs are kept on disk.

    JAX allows options only on the outermost `jit`.
    """
    options = _options("plain" if is_plain() else profile, machine.on_cpu())
    return _Kept(_jitted(function, static, (), options))


class _Kept:
    """A jitted function that is called inside `keeping`."""

    def __init__(self, function: Any) -> None:
        self._function, self.trace, self.lower = function, function.trace, function.lower

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with keeping():
            return self._function(*arguments, **keywords)


@contextlib.contextmanager
def compiling_quickly() -> Iterator[None]:
    """A context in which all that this thread compiles is kept, and is not optimized."""
    with keeping(), _DEFAULT_OPTIONS(_options("plain" if is_plain() else "once", True)):
        # This handler is added after the cache's, so the cache sees a request as it is compiled.
        compat.intercept_compilations(_with_default_options)
        yield


def traced_for(
    profile: str,
    function: Callable[..., Any],
    *arguments: Any,
    donate: tuple[int, ...] = (),
    **static: Any,
) -> Any:
    """The function, traced and ready to lower, with the options that are safe for its program."""

    def traced(**allowed: bool) -> Any:
        options = _options("plain" if is_plain() else profile, machine.on_cpu(), **allowed)
        return _jitted(function, tuple(static), donate, options).trace(*arguments, **static)

    # JAX caches the trace, so the function is traced only once for both calls.
    program = summarize(traced().jaxpr.jaxpr)
    return traced(
        wide=compat.wide_vectors_are_safe(program.operations, program.dtypes),
        short_sums=program.longest_sum <= LONGEST_PLAIN_SUM,
    )


@functools.lru_cache(maxsize=64)
def _jitted(
    function: Callable[..., Any], static: tuple[str, ...], donate: tuple[int, ...], options: Options
) -> Any:
    return jax.jit(
        function, static_argnames=static, donate_argnums=donate, compiler_options=dict(options)
    )


def _with_default_options(request: compat.Compilation, by_jax: compat.Compiler) -> Any:
    applies = _DEFAULT_OPTIONS.value and request.backend.platform == "cpu"
    return by_jax(request.with_options(_DEFAULT_OPTIONS.value) if applies else request)


@functools.cache
def _options(profile: str, cpu: bool, wide: bool = False, short_sums: bool = False) -> Options:
    options, skipped = _PROFILES[profile]
    if not cpu or not options:
        return ()
    options = {**options, **(_WIDE_VECTORS if wide and options[compat.NEW_EMITTERS_OPTION] else {})}
    if skipped := skipped + (_SPLIT_SUMS,) * short_sums:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return tuple(option for option in options.items() if compat.accepts_option(*option))


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gains a program's name whenever one is compiled."""
    names: list[str] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(str(details.get("fun_name")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX works in float32 or float64; None keeps its setting."""
    if dtype is None:
        return contextlib.nullcontext()
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float32' or 'float64', got {dtype!r}.")
    return jax.enable_x64(name == "float64")
