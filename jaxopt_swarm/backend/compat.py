"""Everything that depends on the version of JAX: its private names, and our work-arounds.

Each work-around names the version that ends it. Delete it once that is the oldest we support.
"""

import copy
import functools
import importlib
import inspect
import logging
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Primitive

# Private names.


def _private(module: str, path: str) -> Any:
    try:
        return functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"jaxopt_swarm needs {module}.{path}, which JAX {jax.__version__} does not have. "
            "Upgrade jaxopt_swarm, or install an older JAX."
        ) from error


def distributed_client() -> Any:
    """The client of `jax.distributed`'s key-value store, or None before `initialize`."""
    return _private("jax._src.distributed", "global_state.client")


def launcher_settings(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> tuple[Any, Any, Any, Any]:
    """The arguments, completed from Slurm's or Open MPI's variables, and the local device ids.

    `jax.distributed.initialize` does not say what it detected. JAX's other detectors are left out
    because they query servers.
    """
    for name in ("OmpiCluster", "SlurmCluster"):
        launcher = _private("jax._src.clusters", name)
        if launcher.is_env_present():
            detect = _private("jax._src.clusters", f"{name}.auto_detect_unset_distributed_params")
            return detect(coordinator, processes, process_id, None, launcher.name, None)
    return coordinator, processes, process_id, None


def callback_logger() -> logging.Logger:
    """The logger to which JAX writes the traceback of an exception in a callback."""
    return _private("jax._src.callback", "logger")


def prune(jaxpr: Any, used_outputs: list[bool]) -> Any:
    """An open jaxpr without the equations that the used outputs do not depend on."""
    return _private("jax.interpreters.partial_eval", "dce_jaxpr")(jaxpr, used_outputs)[0]


def lowering_rules(primitive: Primitive) -> list[Any]:
    """The functions registered to lower a primitive: the general one, then each platform's."""
    module = "jax._src.interpreters.mlir"
    by_platform = sorted(_private(module, "_platform_specific_lowerings").items())
    tables = [_private(module, "_lowerings"), *(table for _, table in by_platform)]
    return [table[primitive].rule for table in tables if primitive in table]


def tracking_varying_axes() -> Any:
    """A context for tracing as in `shard_map(check_vma=True)`. Only the LAPACK guard needs it."""
    return _private("jax._src.config", "_check_vma")(True)


class Compilation(NamedTuple):
    """The arguments with which JAX asks XLA to compile a lowered program."""

    backend: Any
    computation: Any
    devices: Any
    compile_options: Any
    host_callbacks: Any
    executable_devices: Any

    def with_options(self, options: tuple[tuple[str, Any], ...]) -> "Compilation":
        """The same request with these options too, unless it has options of its own."""
        changed = copy.copy(self.compile_options)
        changed.env_option_overrides = changed.env_option_overrides or list(options)
        return self._replace(compile_options=changed)

    def key(self) -> str:
        """The program's name, a dash, and a digest of all that decides its code.

        That is its whole text, XLA's options and flags, jaxlib's version and the devices.
        """
        key_of = _private("jax._src.compilation_cache", "get_cache_key")
        return key_of(self.computation, self.devices, self.compile_options, self.backend)

    def load(self, serialized: bytes) -> Any:
        """The executable whose `serialize` gave these bytes. They are no pickle."""
        return self.backend.deserialize_executable(
            serialized, self.executable_devices, self.compile_options
        )


def has_own_cache() -> bool:
    """Whether JAX's persistent cache is set up. Once used, it stays on if its setting is undone."""
    in_use = _private("jax._src.compilation_cache", "_cache") is not None
    return in_use or bool(jax.config.values["jax_compilation_cache_dir"])


Compiler = Callable[[Compilation], Any]


@functools.cache
def intercept_compilations(handler: Callable[[Compilation, Compiler], Any]) -> None:
    """From now on, have `handler(request, by_jax)` return each executable that JAX asks for.

    JAX has no public way to do this. Where its private one has changed, the handler is not called.
    """
    try:
        original = _private("jax._src.compiler", "compile_or_get_cached")
    except ImportError:
        return
    signature = inspect.signature(original)
    if not set(Compilation._fields) <= signature.parameters.keys():
        return

    @functools.wraps(original)
    def intercepted(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        request = Compilation(*map(given.get, Compilation._fields))
        return handler(request, lambda changed: original(**{**given, **changed._asdict()}))

    vars(sys.modules["jax._src.compiler"])["compile_or_get_cached"] = intercepted


def is_error_check(eqn: JaxprEqn) -> bool:
    """Whether this is a callback of `equinox.error_if`, which runs only to raise an error.

    If either private name moves, it counts as an ordinary callback, which is slower but safe.
    """
    function = getattr(eqn.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


# JAX publishes only some of its primitives. One that is missed here is left to `jax.vmap`.
JAX_PRIMITIVES = frozenset(
    value
    for name, module in sys.modules.copy().items()
    if name.startswith("jax._src.")
    for value in vars(module).values()
    if issubclass(type(value), Primitive)
)


# Work-arounds.

# Until 0.12, jaxlib can deadlock on a batch of matrices. See `jaxpr.lapack`.
LAPACK_CAN_HANG = jax.__version_info__ < (0, 12)

# Until 0.12.1, XLA computes wrong arctangents in 512-bit vectors, and so also wrong inverse sines
# and cosines, and wrong powers, logarithms and angles of complex numbers. A program gets wide
# vectors only if it keeps to the lists below, which the tests compare with the default width.
WIDE_VECTORS_CAN_BE_WRONG = jax.__version_info__ < (0, 12, 1)
WIDE_VECTOR_OPERATIONS = frozenset(
    """abs add add_any and cbrt ceil clamp clz convert_element_type cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p logistic
    lt lt_to max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor

    argmax argmin cummax cummin cumprod cumsum dot_general reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum sort top_k

    bitcast_convert_type broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather
    iota pad reshape rev scatter scatter-add scatter-max scatter-min slice split squeeze stack tile
    transpose unstack

    cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call jit
    optimization_barrier platform_index remat2 scan shard_map stop_gradient while

    cholesky eigh lu qr svd triangular_solve

    random_bits random_fold_in random_seed random_split random_unwrap random_wrap""".split()  # noqa: SIM905
)
WIDE_VECTOR_DTYPES = frozenset(
    "bool float32 float64 int8 int16 int32 int64 uint8 uint32 uint64 key<fry>".split()  # noqa: SIM905
)


def wide_vectors_are_safe(operations: frozenset[str], dtypes: frozenset[str]) -> bool:
    """Whether a program of these operations and dtypes may be compiled for 512-bit vectors."""
    listed = operations <= WIDE_VECTOR_OPERATIONS and dtypes <= WIDE_VECTOR_DTYPES
    return listed or not WIDE_VECTORS_CAN_BE_WRONG


# By 0.12, XLA has dropped its older code generator, and with it the option that selects the newer.
NEW_EMITTERS_OPTION = "xla_cpu_use_fusion_emitters"
# In 0.10, this pass removes optimization barriers before XLA decides what to fuse.
DROP_BARRIERS_PASS = "cse_barrier_expander"


@functools.cache
def accepts_option(name: str, value: Any) -> bool:
    """Whether this XLA knows a compiler option. They come and go between releases."""
    # The oldest version that we support knows all of ours, and asking costs a compilation.
    if jax.__version_info__ < (0, 11):
        return True
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def scan_counts(eqn: JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's inputs are constants, and how many are carried; None if unknown.

    By 0.12, the parameter `ft_in` has replaced `num_consts` and `num_carry`.
    """
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    groups: Any = getattr(eqn.params.get("ft_in"), "unpack", tuple)()
    return (len(groups[0]), len(groups[1])) if len(groups) == 3 else None
