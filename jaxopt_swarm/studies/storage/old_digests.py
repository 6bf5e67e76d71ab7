"""The digests of code that formats 1 and 2 stored, kept only to compare with such folders.

They miss many changes, but they must stay exactly as they are. New entries carry them too, since
an extended folder keeps its old pieces.
"""

import ast
import dis
import functools
import hashlib
import inspect
import json
import numbers
import sys
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.core.fingerprint.objects import nested_code
from jaxopt_swarm.core.host.ioh import is_ioh
from jaxopt_swarm.drivers.saving.settings import plain

_INSTALLED = (sys.prefix, sys.base_prefix)
_MUTATORS = frozenset(["add", "append", "extend", "insert", "pop", "setdefault", "update"])


def of_algorithm(outer: type, users: type) -> dict[str, Any]:
    """`users` is the user's own class, which a built-in `outer` may wrap."""
    return {"reach": _reach(users), "text": _text(outer) if outer is users else None}


def of_host(functions: tuple[Any, ...]) -> dict[str, Any]:
    try:
        reach = [function and _reach(function) for function in functions]
        return {"reach": reach, "text": list(map(_host_text, functions))}
    except Exception:
        # An earlier release would have failed too, so it cannot have stored these functions.
        return {"reach": None, "text": None}


def in_format_2(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """Format 1 held the text of an algorithm or of host functions among the settings."""
    settings = dict(entry["settings"])
    if "code" in entry:
        return entry
    if "source" in settings:
        return {**entry, "code": {"text": settings.pop("source")}, "settings": settings}
    if entry.get("values") == [] and len(settings["inputs"]) == 4:
        *functions, data = settings["inputs"]
        return {**entry, "code": {"text": functions}, "settings": {**settings, "inputs": [data]}}
    return entry


def differ(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> bool:
    """By format 2's digest if both have it, or else by format 1's."""
    key = next((key for key in ("reach", "text") if key in stored and key in asked), None)
    return key is not None and stored[key] != asked[key]


def _reach(root: Any) -> str:
    definitions, values, labels, seen = [], [], list[Any](), {}
    homes = {_package(getattr(root, "func", root))}

    def visit(name: str, value: Any) -> None:
        if isinstance(value, numbers.Number | np.ndarray | jax.Array | list | tuple | dict):
            values.append((name, value))
        if id(value) in seen:
            return
        seen[id(value)] = value
        parts: list[tuple[str, Any]] = []
        if is_ioh(value):
            labels.append(str(value.meta_data))
        elif isinstance(value, functools.partial):
            labels.append(_data((value.args, value.keywords)))
            parts = [
                ("", value.func),
                *(("", v) for v in (*value.args, *value.keywords.values()) if callable(v)),
            ]
        elif isinstance(value, types.MethodType):
            parts = [("", value.__func__), ("", value.__self__)]
        elif isinstance(value, staticmethod | classmethod | property):
            parts = [("", getattr(value, "__func__", None) or getattr(value, "fget", None))]
        elif isinstance(value, list | tuple):
            parts = [("", item) for item in value if callable(item)]
        elif not _is_users(value, homes):
            wrapped = getattr(value, "__wrapped__", None) if callable(value) else None
            parts = [("", wrapped)]
            labels.extend([plain(value)] if value is root else [])
        elif isinstance(value, types.FunctionType):
            definitions.append(value)
            parts = list(_read_by(value))
        elif isinstance(value, type):
            parts = [*(("", base) for base in value.__bases__), *_written_in(value)]
        else:
            parts = [("", type(value)), *getattr(value, "__dict__", {}).items()]
        for part in parts:
            visit(*part)

    visit("", root)
    instructions = [
        instruction
        for function in definitions
        if function.__name__ not in ("__init__", "__post_init__")
        for code in nested_code(function.__code__)
        for instruction in dis.get_instructions(code)
    ]
    written = {
        i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    }
    mutates = any(
        i.opname == "STORE_SUBSCR" or i.argrepr.split(" ")[0] in _MUTATORS for i in instructions
    )
    read = [
        [plain(leaf) for leaf in _numbers_in(value)]
        for name, value in values
        if name not in written and not (mutates and isinstance(value, list | dict))
    ]
    text = json.dumps([list(map(_without_remarks, definitions)), read, labels], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _package(value: Any) -> str:
    name = (
        value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
    )
    return str(name).partition(".")[0]


def _is_users(value: Any, homes: set[str]) -> bool:
    package = _package(value)
    if package in ("jaxopt_swarm", "") or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    return not isinstance(value, types.ModuleType) and (
        package in homes or not str(file).startswith(_INSTALLED)
    )


def _read_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    names = sorted({name for code in nested_code(function.__code__) for name in code.co_names})
    loaded = {
        instruction.argval
        for code in nested_code(function.__code__)
        for instruction in dis.get_instructions(code)
        if instruction.opname == "LOAD_GLOBAL"
    }
    reached = {name: function.__globals__.get(name) for name in sorted(loaded)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if "empty" not in repr(cell):
            reached[name] = cell.cell_contents
    for name, value in reached.items():
        file = getattr(value, "__file__", None) if isinstance(value, types.ModuleType) else None
        if file and not file.startswith(_INSTALLED) and _package(value) != "jaxopt_swarm":
            # As in `settings.RATE`, from a module of the user's.
            yield from ((inner, vars(value)[inner]) for inner in names if inner in vars(value))
        yield name, value
    yield "", function.__defaults__
    yield from (function.__kwdefaults__ or {}).items()


def _written_in(kind: type) -> Iterator[tuple[str, Any]]:
    """A class's own attributes, without those that Python and dataclasses add."""
    for name, value in vars(kind).items():
        generated = getattr(getattr(value, "__code__", None), "co_filename", "<").startswith("<")
        if not name.startswith("__") or (name in ("__call__", "__init__") and not generated):
            yield name, value


def _numbers_in(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _numbers_in(item)
    elif isinstance(value, numbers.Number):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        yield value


def _without_remarks(function: types.FunctionType) -> Any:
    """Its source in one standard form; failing that, the names and constants that it uses."""
    try:
        tree: ast.AST | None = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError, TypeError):
        tree = None
    if tree is None or function.__name__ == "<lambda>":
        # A lambda's source is the whole line around it.
        found = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)] if tree else []
        tree = found[0] if len(found) == 1 else None
    if tree is None:
        codes = list(nested_code(function.__code__))
        constants = [c for code in codes for c in code.co_consts if isinstance(c, numbers.Number)]
        return [[code.co_names, code.co_code.hex()] for code in codes], constants
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return ast.unparse(tree)


def _text(definition: Any) -> Any:
    try:
        text = inspect.getsource(definition)
    except (OSError, SyntaxError, TypeError):
        return None
    return hashlib.sha256("".join(text.split()).encode()).hexdigest()[:16]


def _host_text(function: Any) -> Any:
    if function is None or is_ioh(function):
        return function and str(function.meta_data)
    if isinstance(function, functools.partial):
        return [_host_text(function.func), _data((function.args, function.keywords))]
    if not inspect.isfunction(function):
        return [
            plain(function),
            _text(function if inspect.ismethod(function) else type(function)),
        ]
    found = inspect.getclosurevars(function)
    reached = [*found.nonlocals.values(), *found.globals.values(), *(function.__defaults__ or ())]
    return [_text(function), _data([v for v in reached if isinstance(v, float | np.ndarray)])]


def _data(tree: Any) -> list[Any]:
    return [plain(leaf) for leaf in jax.tree.leaves(tree)]
