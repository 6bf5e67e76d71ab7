"""The one walk over all that a function can reach: code, globals, closures, attributes and items.

It has no limit of depth, and what it cannot look into is marked, never taken as unchanged. It
does not enter the code of installed libraries, except that of the function's own package.
"""

import builtins
import collections
import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import inspect
import sys
import types
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxopt_swarm.base.pytree import Record
from jaxopt_swarm.core.fingerprint.libraries import (
    OURS,
    PYTHON,
    exporter_of,
    library_at,
    library_of,
)

PLAIN = frozenset([bool, int, float, complex, str, bytes, type(None)])
# These libraries run the user's functions, and keep none of the user's settings in their globals.
FRAMEWORKS = frozenset(
    [OURS, PYTHON, "jax", "jaxlib", "numpy", "scipy", "equinox", "flax", "haiku", "optax"]
)
# These make new wrappers and parameters for each trace, and never change them afterwards.
_TRACERS = ("jax", "jaxlib", "equinox")
_BOOKKEEPING = ("_abc_impl", "__annotate_func__", "__class__", "__replace__", "__repr__")
_JITTED = type(jax.jit(abs))
# Beyond this many objects, the rest is marked as not compared.
_MOST_OBJECTS = 1_000_000
# Further parts are still walked, but under the name of what holds them.
_MOST_NAMES, _MOST_NAMED_KEYS = 300, 64


class Contents(NamedTuple):
    """One object, taken apart."""

    own: Any  # what it holds apart from its parts: text, an array or a code object
    named: Mapping[str, Any] = {}
    unnamed: Sequence[Any] = ()
    library: str | None = None  # the library whose version decides how it is taken apart
    hidden: bool = False  # whether it may hold more than this


def walk(root: Any, contents: Callable[[Any], Contents]) -> Iterator[tuple[str, Any, Contents]]:
    """Each object's path, such as `.fun.settings['rate']`, the object, and its contents."""
    # Holding the objects keeps their ids from being used again.
    seen: dict[int, tuple[Any, Contents]] = {}
    queue, names = collections.deque([("", root)]), 0
    while queue:
        path, value = queue.popleft()
        if id(value) in seen:
            yield path, *seen[id(value)]
            continue
        found = contents(value) if len(seen) < _MOST_OBJECTS else Contents("", hidden=True)
        if type(value) not in PLAIN:
            again = Contents(f"the same as {path}") if found.named or found.unnamed else found
            seen[id(value)] = value, again
        yield path, value, found
        for name, part in found.named.items():
            names += 1
            queue.append((path + name * (names <= _MOST_NAMES), part))
        queue.extend((path, part) for part in found.unnamed)


def reach(root: Any) -> Iterator[tuple[str, Any, Contents]]:
    """Walk all that a function, or a tuple of functions and their arguments, depends on."""
    return walk(root, contents_for(root if isinstance(root, tuple) else [root]))


def contents_for(functions: Sequence[Any]) -> Callable[[Any], Contents]:
    """How to take objects apart. These functions' packages count as the user's, if installed."""
    homes = set()
    for function in filter(callable, functions):
        while isinstance(function, functools.partial | types.MethodType | _JITTED):
            names = ("func", "__func__", "__wrapped__")
            function = next(getattr(function, name) for name in names if hasattr(function, name))
        homes.add(library_of(function if inspect.isfunction(function) else type(function)))

    def contents(value: Any) -> Contents:
        try:
            return _contents(value, {None, *(homes - FRAMEWORKS)})
        except Exception:
            # Files, locks, generators and most objects of C extensions do not show their state.
            return Contents(type(value).__name__, hidden=True)

    return contents


def _contents(value: Any, users: Collection[str | None]) -> Contents:
    kind = type(value)
    if kind in PLAIN:
        return Contents(hex(value) if kind is int else repr(value))
    if kind is dict or kind is types.MappingProxyType:
        if len(value) <= _MOST_NAMED_KEYS and all(type(key) is str for key in value):
            return Contents("dict", {f"[{key!r}]": item for key, item in value.items()})
        return Contents("dict", unnamed=[list(value), list(value.values())])
    if kind in (list, tuple, set, frozenset):
        items = sorted(value, key=repr) if kind in (set, frozenset) else value
        if PLAIN.issuperset(map(type, items)):
            return Contents(kind.__name__ + repr(items))
        if kind is tuple and len(items) <= _MOST_NAMED_KEYS:
            return Contents("tuple", {f"[{index}]": item for index, item in enumerate(items)})
        return Contents(kind.__name__, unnamed=list(items))
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return Contents("traced", hidden=True)
    if isinstance(value, jax.Array | np.generic) or kind in (np.ndarray, np.memmap):
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return Contents("array", unnamed=[value.shape, value.tolist()])
        return Contents(value)
    if isinstance(value, types.ModuleType):
        if (library := library_of(value)) not in users:
            return Contents(value.__name__, library=None if library in FRAMEWORKS else library)
        return Contents("module", _attributes(vars(value), special=False))
    if callable(value) and (found := _callable_contents(value, users)) is not None:
        return found
    return _instance_contents(value, users)


def _callable_contents(value: Any, users: Collection[str | None]) -> Contents | None:
    if isinstance(value, types.MethodType):
        return Contents("method", {".self": value.__self__}, [value.__func__])
    if type(value) is functools.partial:
        return Contents("partial", {".args": (value.args, value.keywords)}, [value.func])
    library = library_of(value)
    if library not in users and (isinstance(value, type) or exporter_of(value)):
        return Contents(value.__name__, library=None if library in FRAMEWORKS else library)
    if isinstance(value, types.FunctionType):
        named = closure_of(value) | _attributes(vars(value), special=False)
        if value.__defaults__ or value.__kwdefaults__:
            named[".defaults"] = value.__defaults__, value.__kwdefaults__
        if library not in users:
            return Contents(value.__code__.co_qualname, named, library=library)
        uses = names_used(value.__code__)
        chains = [c for c in uses.chains if c[0] in value.__globals__ or c[0] not in vars(builtins)]
        named |= dict(_global(value.__globals__, chain, users) for chain in chains)
        hidden = uses.dynamic or not all(_is_installed(name, users) for name in uses.imports)
        return Contents(value.__code__, named, hidden=hidden)
    if isinstance(value, type):
        bases = {f".{base.__name__}": base for base in value.__bases__}
        attributes = dict(vars(value))
        for name, method in vars(value).items():
            # `dataclasses` writes these, so they change when we give `Algorithm` a new option.
            written = isinstance(method, types.FunctionType) and method.__code__.co_filename
            if issubclass(value, Record) and name.startswith("__") and written == "<string>":
                attributes[name] = type(method)
        return Contents(value.__name__, bases | _attributes(attributes, special=True))
    if isinstance(value, _JITTED | functools._lru_cache_wrapper | staticmethod):
        return Contents("wrapper", unnamed=[value.__wrapped__])  # type: ignore[union-attr]
    if isinstance(value, weakref.ref):
        return Contents("reference", unnamed=[value()])
    if isinstance(value, np.ufunc):
        # Those of `np.frompyfunc` hide a Python function.
        return Contents(value.__name__, hidden=value.__name__.endswith("(vectorized)"))
    return None


def _instance_contents(value: Any, users: Collection[str | None]) -> Contents:
    kind = type(value)
    if isinstance(value, classmethod):
        return Contents("wrapper", unnamed=[value.__func__])
    if isinstance(value, property):
        return Contents("property", unnamed=[value.fget, value.fset])
    if isinstance(value, functools.cached_property):
        return Contents("property", unnamed=[value.func])
    # Tables and sparse matrices are read by their values, since their layout changes with use.
    pandas, sparse = sys.modules.get("pandas"), sys.modules.get("scipy.sparse")
    if pandas and kind in (pandas.DataFrame, pandas.Series):
        table = pandas.DataFrame(value)
        columns = [column.to_numpy() for _, column in table.items()]
        labels = [list(map(str, table.dtypes)), table.columns.to_numpy(), table.index.to_numpy()]
        return Contents(kind.__name__, unnamed=[*labels, *columns, value.attrs])
    if sparse and sparse.issparse(value):
        entries = value.tocoo()
        return Contents(kind.__name__, unnamed=[value.shape, *entries.coords, entries.data])

    # The rest is read as `pickle` and `copy` would read it, though nothing is pickled.
    libraries = [library_of(base) for base in kind.__mro__[:-1]]
    named, unnamed, state = {".class": kind}, list[Any](), None
    library = next((library for library in libraries if library not in users), None)
    if library is not None or kind.__new__ is not object.__new__:
        reduce = copyreg.dispatch_table.get(kind)
        reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return Contents(reduced, _attributes(getattr(value, "__dict__", {}), special=True))
        maker, arguments, state, items, pairs = (reduced + (None,) * 3)[:5]
        unnamed = [maker, *arguments, list(items or ()), dict(pairs or ())]
    # The user's own `__getstate__` may leave out the very attribute that changes.
    states = [state, object.__getstate__(value) if libraries and libraries[0] in users else None]
    for state in states:
        for part in state if type(state) is tuple else [state]:
            if type(part) is dict and all(type(key) is str for key in part):
                named |= {f".{name}": item for name, item in part.items() if name != "__doc__"}
            elif part is not None:
                unnamed.append(part)
    return Contents("object", named, unnamed, None if library == PYTHON else library)


def _attributes(namespace: Mapping[str, Any], special: bool) -> dict[str, Any]:
    """Without Python's own bookkeeping. `special` keeps methods such as `__call__`."""
    return {
        f".{name}": value
        for name, value in sorted(namespace.items())
        if name not in _BOOKKEEPING and (not name.startswith("__") or (special and callable(value)))
    }


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[f".{name}"] = ...
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found[f".{name}"] = cell.cell_contents
    return found


class Names(NamedTuple):
    """The names outside itself that a function's code uses."""

    chains: list[tuple[str, ...]]  # each global, with the attributes that are read from it
    imports: list[str]
    rebinds: bool  # whether it assigns to a variable of its closure
    dynamic: bool  # whether it can look up globals by a computed name


@functools.lru_cache(4096)
def names_used(code: types.CodeType) -> Names:
    chains: list[list[str]] = []
    imports, rebinds, in_chain = [], False, False
    for step in (step for inner in nested_code(code) for step in dis.get_instructions(inner)):
        if in_chain and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chains[-1].append(step.argval)
        elif in_chain := step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME":
            chains.append([step.argval])
        elif step.opname == "IMPORT_NAME":
            imports.append(step.argval.partition(".")[0])
        rebinds |= step.opname == "STORE_DEREF" and step.argval in code.co_freevars
    dynamic = any(chain in (["globals"], ["eval"], ["exec"], ["__import__"]) for chain in chains)
    return Names(sorted(set(map(tuple, chains))), imports, rebinds, dynamic)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def _global(
    namespace: Mapping[str, Any], chain: tuple[str, ...], users: Collection[str | None]
) -> tuple[str, Any]:
    """A global's name and value. Of a module, as in `settings.RATE`, only that attribute counts."""
    path, value = f".{chain[0]}", namespace.get(chain[0], ...)
    for name in chain[1:]:
        if not isinstance(value, types.ModuleType) or name not in vars(value):
            break
        if library_of(value) in FRAMEWORKS:
            break
        path, value = f"{path}.{name}", vars(value)[name]
    return path, value


def _is_installed(package: str, users: Collection[str | None]) -> bool:
    if package in sys.stdlib_module_names:
        return True
    spec = importlib.util.find_spec(package) if package else None
    return spec is not None and library_at(spec.origin or "") not in users


def as_numpy(value: Any) -> np.ndarray:
    """An array's contents, a key's included."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


def array_digest(value: Any) -> str:
    array = as_numpy(value)
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return f"{array.dtype}{array.shape}{hashlib.sha256(raw.data).hexdigest()}"


class Snapshot:
    """Equal to another only if all that the root reaches is shown to be the same in both.

    Attributes:
        hidden: the path of the first object whose state cannot be read, or None.
    """

    def __init__(self, root: Any) -> None:
        self.hidden: str | None = None
        self._parts: list[Any] = []
        self._alive: list[Any] = []
        for path, value, found in reach(root):
            own = found.own
            if found.hidden:
                self.hidden = f"{path.lstrip('.') or 'it'} ({type(value).__name__})"
                break
            if isinstance(own, np.ndarray | np.generic):
                own = array_digest(own)
            elif isinstance(own, jax.Array) or (callable(value) and not found.named):
                # These cannot change, so their identity is enough.
                self._alive.append(value)
                own = id(value)
            self._parts.append((own, tuple(found.named), len(found.unnamed)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self.hidden or other.hidden:
            return False
        return self._parts == other._parts


def snapshot(root: Any) -> Snapshot:
    """The present state of a function, or of a tuple of functions and their arguments."""
    return Snapshot(root)


def interchangeable(first: Any, second: Any) -> bool:
    """Whether one can stand in for the other from now on, as a kept program's callback must.

    Two equal lists cannot, since they may differ later. The same code over the same objects can.
    """

    def parts(root: Any) -> list[Any]:
        return [(found.own, len(found.unnamed)) for _, _, found in walk(root, _lasting_contents)]

    try:
        return parts(first) == parts(second)
    except (RecursionError, TypeError, ValueError):
        # One of JAX's objects holds an array, for which `==` gives no single answer.
        return False


def _lasting_contents(value: Any) -> Contents:
    """What cannot change is taken apart. All else is known by its identity."""
    kind = type(value)

    def made_of(own: Any, parts: Any, library: str | None = None) -> Contents:
        return Contents(
            (kind, own), unnamed=list(map(_frozen, parts) if library in _TRACERS else parts)
        )

    if kind in PLAIN:
        return Contents(repr(value))
    if isinstance(value, tuple):
        return made_of(None, value)
    if isinstance(value, types.FunctionType):
        library, defaults = library_of(value), (value.__kwdefaults__ or {}).items()
        has_state = names_used(value.__code__).rebinds or _attributes(vars(value), special=False)
        if library in _TRACERS or not has_state:
            parts = [value.__defaults__, *defaults, *closure_of(value).values()]
            return made_of((value.__code__, id(value.__globals__)), parts, library)
    elif isinstance(value, types.MethodType):
        return made_of(None, [value.__func__, value.__self__])
    elif isinstance(value, types.BuiltinMethodType):
        return made_of(value.__name__, [value.__self__])
    elif isinstance(value, functools.partial):
        return made_of(None, [value.func, value.args, *value.keywords.items()])
    elif not isinstance(value, jax.Array | Primitive | type) and library_of(kind) in _TRACERS:
        by_fields = kind.__eq__ is object.__eq__ or hasattr(kind, "__dataclass_fields__")
        if by_fields and (state := object.__getstate__(value)):
            return made_of(None, state if type(state) is tuple else [state], "jax")
        return made_of(value, [])
    elif isinstance(value, np.dtype | np.generic):
        return Contents((kind, repr(value)))
    return Contents(id(value))


def _frozen(value: Any) -> Any:
    if type(value) is dict:
        return _frozen(list(value.items()))
    return tuple(map(_frozen, value)) if type(value) in (list, tuple) else value
