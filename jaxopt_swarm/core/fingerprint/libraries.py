"""Telling the user's code from an installed library's, by the file that holds it.

`__module__` alone proves nothing, since `functools.wraps` copies it to the user's wrapper.
"""

import functools
import inspect
import re
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import jax

OURS, PYTHON = "jaxopt_swarm", "python"
_OUR_FOLDER = str(Path(__file__).parents[2] / "_")[:-1]
_JAX_FOLDER = str(Path(jax.__file__).parent / "_")[:-1]
_STANDARD = (str(Path(sysconfig.get_path("stdlib")) / "_")[:-1], "<frozen ")
_INSTALLED = re.compile(r".*[/\\](?:site|dist)-packages[/\\](\w+)")
_IMMUTABLE_TYPE = 1 << 8  # CPython sets this flag on classes that are written in C.


@functools.cache
def library_at(file: str) -> str | None:
    """The library that a file belongs to, or None if it is the user's."""
    if file.startswith(_OUR_FOLDER):
        return OURS
    if installed := _INSTALLED.match(file):
        return installed[1]
    if file.startswith(_JAX_FOLDER):
        return "jax"
    return PYTHON if file.startswith(_STANDARD) else None


def library_of(value: Any) -> str | None:
    """The library that defines a module or a function, or that exports any other value."""
    if isinstance(value, types.FunctionType):
        return library_at(value.__code__.co_filename)
    if isinstance(value, types.ModuleType):
        if value.__name__ in sys.builtin_module_names:
            return PYTHON
        places = vars(value).get("__path__") or [""]
        return library_at(vars(value).get("__file__") or next(iter(places)))
    if isinstance(value, type) and not exporter_of(value):
        # Classes that are written in C or C++ often cannot be found under their names.
        library = _library_named(value.__module__.partition(".")[0])
        if value.__flags__ & _IMMUTABLE_TYPE:
            return library or PYTHON
        written_in_python = any(map(inspect.isfunction, vars(value).values()))
        return None if written_in_python or library == PYTHON else library
    return exporter_of(value)


def _library_named(module: str) -> str | None:
    return library_of(sys.modules[module]) if module in sys.modules else None


def exporter_of(value: Any) -> str | None:
    """The library that holds this very object under the name that the object gives."""
    try:
        module = sys.modules[value.__module__]
        name = getattr(value, "__qualname__", None) or value.__name__
        found = functools.reduce(getattr, name.split("."), module)
    except Exception:
        return None
    return library_of(module) if found is value else None


def version_of(library: str) -> str:
    if library == PYTHON:
        return "Python {}.{}".format(*sys.version_info)
    return f"{library} {getattr(sys.modules.get(library), '__version__', '')}".strip()
