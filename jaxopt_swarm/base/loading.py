"""Finding an object in the user's own file, given as file.py:name."""

import contextlib
import functools
import hashlib
import io
import sys
import tokenize
import types
from pathlib import Path
from typing import Any

from jaxopt_swarm.base.checks import unknown
from jaxopt_swarm.base.files import read_text


def is_reference(text: str) -> bool:
    return ":" in text or text.lower().endswith(".py")


def load_object(reference: str, folder: Path = Path()) -> Any:
    """Run the file, relative to `folder`, and return the named object."""
    file, _, name = reference.rpartition(":")
    if not file or not name.strip().isidentifier():
        raise ValueError(f"Write {reference!r} as file.py:name, with the name of an object in it.")
    path = folder / Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    objects = vars(_module(path.resolve(), _source(path)))
    if name.strip() not in objects:
        public = [key for key in objects if not key.startswith("_")]
        raise ValueError(unknown(f"name in {path.name}:", name, public))
    return objects[name.strip()]


def _source(path: Path) -> str:
    declared = "utf-8"
    with contextlib.suppress(SyntaxError):
        declared = tokenize.detect_encoding(io.BytesIO(path.read_bytes()).readline)[0]
    return read_text(path, declared)


@functools.cache
def _module(path: Path, source: str) -> types.ModuleType:
    module = types.ModuleType("_user_" + hashlib.sha256(bytes(path)).hexdigest()[:12])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Like a script, the file can import the modules in its own folder.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, str(path), "exec"), vars(module))
    return module
