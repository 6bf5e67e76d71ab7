"""Compiling a program's small kernels with XLA's older code generator, and without unrolling.

The newer generator takes about 20 ms for any kernel, and most of a step's kernels only do
bookkeeping on a few numbers. The older one takes a third of that, but its large kernels are slow.
XLA uses it for a call that is marked as small, so each small fusion is put in such a call once XLA
has decided what to fuse. Nothing else in the program changes.
"""

import contextlib
import math
import re
import threading
from collections.abc import Iterator

from jax.extend import xla

from jaxopt_swarm.backend import compat

# Only a program whose name ends in this is changed. Its name is part of its key in any cache, so
# raise the number with any change to this file that could change a last digit.
SUFFIX = "_small_kernels_1"

# Work is counted in vectorised operations on single elements. A small call costs this much, and
# its own work so many times over. Together they may add this share to the work of a loop's body.
_CALL_WORK, _SLOWDOWN, _MOST_SHARE = 3000, 3, 0.06
# Outside all loops a kernel runs only once in each launch, so there they may add this much.
_MOST_WORK_ONCE = 10**6
# A longer program holds large constants, which are slow to print and parse.
_MOST_BYTES = 20 * 10**6

_COMPUTATION = re.compile(r"^(?:ENTRY )?(\S+) \{\n.*?^\}", re.MULTILINE | re.DOTALL)
_FUSION = re.compile(
    r"^(?P<result>  (?:ROOT )?(?P<name>\S+) = (?P<shape>.+?)) fusion\((?P<operands>.*?)\), "
    r"kind=kLoop, calls=(?P<callee>[^\s,]+)",
    re.MULTILINE,
)
_INSTRUCTION = re.compile(r" = (?P<shape>.+?) (?P<opcode>[a-z0-9-]+)\((?P<operands>.*?)\)")
_FREE = ("bitcast", "broadcast", "constant", "dynamic-update-slice", "parameter")
# The older generator lacks some operations, such as a scatter, so it gets only these.
_SUPPORTED = frozenset(
    """abs add and bitcast bitcast-convert broadcast ceil clamp compare concatenate constant convert
    copy cosine divide dynamic-slice dynamic-update-slice exponential floor gather iota is-finite
    log maximum minimum multiply negate not or pad parameter power reduce remainder reshape reverse
    round-nearest-even rsqrt select shift-left shift-right-arithmetic shift-right-logical sign sine
    slice sqrt subtract transpose xor""".split()  # noqa: SIM905
)

_LOCK = threading.Lock()
_compiling = 0


@contextlib.contextmanager
def rewriting() -> Iterator[None]:
    """A context in which XLA hands its programs to `_rewritten` just before it generates code."""
    global _compiling
    with _LOCK:
        if not _compiling:
            xla.register_hlo_module_transformation(_rewritten, name=__name__, platforms="cpu")
        _compiling += 1
    try:
        yield
    finally:
        with _LOCK:
            _compiling -= 1
            if not _compiling:
                xla.clear_hlo_module_transformation(__name__, platforms="cpu")


def _rewritten(serialized: bytes) -> bytes | None:
    # Another thread may be compiling a program that is not ours. The name comes first in the bytes.
    if SUFFIX.encode() not in serialized[:256] or len(serialized) > _MOST_BYTES:
        return None
    return compat.hlo_from_text(with_small_calls(compat.hlo_to_text(serialized)))


def with_small_calls(module: str) -> str:
    """The text of an HLO module, with each small fusion in a call of its own."""
    bodies = {found[1]: found[0] for found in _COMPUTATION.finditer(module)}

    def computation(found: re.Match[str]) -> str:
        small, callees = _small_fusions(found[0], bodies), []

        def call(fusion: re.Match[str]) -> str:
            if fusion["name"] not in small:
                return fusion[0]
            callees.append(_callee(fusion, bodies[fusion["callee"]]))
            return (
                f"{fusion['result']} call({fusion['operands']}), to_apply=small.{fusion['name']}, "
                'frontend_attributes={xla_cpu_small_call="true"}'
            )

        caller = _FUSION.sub(call, found[0])
        return "\n\n".join([*callees, caller])

    return _COMPUTATION.sub(computation, module)


def _small_fusions(computation: str, bodies: dict[str, str]) -> set[str]:
    """The names of the smallest fusions, as many as will hardly slow the computation."""
    fused = {found["name"]: bodies[found["callee"]] for found in _FUSION.finditer(computation)}
    work, small = {name: _work(body) for name, body in fused.items()}, set()
    spare = _MOST_SHARE * sum(work.values()) + _MOST_WORK_ONCE * computation.startswith("ENTRY")
    for name in sorted(work, key=work.__getitem__):
        if {one["opcode"] for one in _INSTRUCTION.finditer(fused[name])} <= _SUPPORTED:
            spare -= _CALL_WORK + _SLOWDOWN * work[name]
            if spare >= 0:
                small.add(name)
    return small


def _callee(fusion: re.Match[str], fused: str) -> str:
    """A computation that does nothing but run the fusion."""
    name, found = fusion["name"], _INSTRUCTION.finditer(fused)
    shapes = {int(one["operands"]): one["shape"] for one in found if one["opcode"] == "parameter"}
    lines = [f"  {name}.in{k} = {shapes[k]} parameter({k})" for k in range(len(shapes))]
    operands = ", ".join(f"{name}.in{k}" for k in range(len(shapes)))
    root = f"{fusion['shape']} fusion({operands}), kind=kLoop, calls={fusion['callee']}"
    return "\n".join([f"small.{name} {{", *lines, f"  ROOT {name}.out = {root}", "}"])


def _work(fused: str) -> int:
    """An estimate of a fusion's operations on single elements."""
    instructions = [(one["opcode"], _size(one["shape"])) for one in _INSTRUCTION.finditer(fused)]
    largest = max(size for _, size in instructions)
    return instructions[-1][1] + sum(
        largest if opcode == "reduce" else size
        for opcode, size in instructions
        if opcode not in _FREE
    )


def _size(shape: str) -> int:
    lists = re.findall(r"\[([\d,]*)\]", shape)
    return sum(math.prod(map(int, filter(None, lengths.split(",")))) for lengths in lists)
