"""Digests of all that functions reach, in a form that can be stored and compared elsewhere."""

import collections
import dis
import hashlib
import os
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypedDict

from jaxopt_swarm.core.fingerprint import objects
from jaxopt_swarm.core.fingerprint.libraries import PYTHON, version_of
from jaxopt_swarm.core.fingerprint.objects import Contents

_CODE_OF = "the code of "
# Whether the compiler emits these depends on the layout of the source.
_NO_EFFECT = ("NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN")


class Digests(TypedDict):
    """Each part is keyed by paths such as `fun.settings['rate']`."""

    values: dict[str, str]
    contexts: dict[str, str]  # a value can be compared only within the same context
    hidden: list[str]  # the objects whose state cannot be read


def digests_of(
    roots: Mapping[str, Any], text_of: Callable[[Any], str | None] = lambda _: None
) -> Digests:
    """`text_of` may give a text that stands for an object, which is then not taken apart."""
    usual = objects.contents_for(list(roots.values()))

    def contents(value: Any) -> Contents:
        if value is roots:
            return Contents("", roots)
        if isinstance(value, os.PathLike):
            return Contents(str(value))
        return Contents(text) if (text := text_of(value)) else usual(value)

    hashes = collections.defaultdict[str, Any](hashlib.sha256)
    contexts, hidden = collections.defaultdict[str, set[str]](set), set()
    for path, value, found in objects.walk(roots, contents):
        own = found.own
        if found.hidden:
            hidden.add(f"{path} ({type(value).__name__})")
        if found.library:
            contexts[path].add(version_of(found.library))
        for name, state in _outside_state(value, own):
            contexts[name].add(state)
        if isinstance(own, types.CodeType):
            path, own = _CODE_OF + path, repr(list(_instructions(own)))
            contexts[path].add(version_of(PYTHON))
        elif not isinstance(own, str):
            own = objects.array_digest(own)
        elif _is_location(value) and "args" not in path:
            # Folders differ between machines and runs, and often hold only a log.
            contexts[path].add("path " + _short_digest(own))
        hashes[path].update(ascii((own, list(found.named), len(found.unnamed))).encode())
    return {
        "values": {path: digest.hexdigest()[:16] for path, digest in hashes.items()},
        "contexts": {path: ", ".join(sorted(found)) for path, found in contexts.items()},
        "hidden": sorted(hidden),
    }


def _short_digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:8]


def _outside_state(value: Any, own: Any) -> Iterator[tuple[str, str]]:
    """The files and environment variables that a text, or a function's code, names."""
    codes = list(objects.nested_code(own)) if isinstance(own, types.CodeType) else []
    reads_variables = any({"environ", "getenv"} & set(code.co_names) for code in codes)
    for text in (value, *(constant for code in codes for constant in code.co_consts)):
        if isinstance(text, str | os.PathLike) and os.path.isfile(text):
            file = os.stat(text)
            state = f"{file.st_size} bytes of time {file.st_mtime:.6f}"
            yield f"the file {os.path.basename(text)}", state
        elif reads_variables and isinstance(text, str) and text.isidentifier():
            yield f"the variable {text}", "digest " + _short_digest(os.environ.get(text))


def _is_location(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.path.isabs(value)


def _instructions(outermost: types.CodeType) -> Iterator[Any]:
    """The loaded code, without comments, docstrings or layout. Its file may have been edited."""
    for code in objects.nested_code(outermost):
        yield code.co_varnames, code.co_argcount, code.co_kwonlyargcount
        steps = [step for step in dis.get_instructions(code) if step.opname not in _NO_EFFECT]
        for step in steps:
            argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
            if step.opcode in dis.hasjrel:
                argument = sum(other.offset < step.argval for other in steps)
            elif isinstance(argument, types.CodeType):
                argument = argument.co_name
            elif isinstance(argument, frozenset):
                argument = sorted(map(repr, argument))
            yield step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument


def differing(before: Digests, now: Digests) -> list[str]:
    """The paths whose values differ. A path that comes or goes shows in what holds it."""
    old, new = before["values"], now["values"]

    def changed_kind(path: str) -> bool:
        """Whether a function has become another object, or the reverse, and so changed its path."""
        other = path.removeprefix(_CODE_OF) if path.startswith(_CODE_OF) else _CODE_OF + path
        # Older folders hold the code of the methods that `dataclasses` writes, such as `__init__`.
        return other in new and other not in old and not path.endswith("__")

    return [path for path in old if (new[path] != old[path] if path in new else changed_kind(path))]


def compare(before: Digests, now: Digests, varying: Collection[str]) -> tuple[list[str], list[str]]:
    """The paths that have changed, and a phrase for each that could not be compared.

    `varying` holds the paths that the functions are known to change themselves.
    """
    moved = [p for p, was in before["contexts"].items() if now["contexts"].get(p, was) != was]
    inside = tuple(path + separator for path in moved for separator in ".[")
    paths = [p for p in differing(before, now) if p not in moved and not p.startswith(inside)]
    return [path for path in paths if path not in varying], [
        *(f"{path} differs, but it varies from call to call" for path in paths if path in varying),
        *(f"{p} had {before['contexts'][p]} and now has {now['contexts'][p]}" for p in moved),
        *(f"the state of {path} cannot be read" for path in now["hidden"]),
    ]
