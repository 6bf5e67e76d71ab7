"""Reading text as people save it, and writing files of which a crash never leaves half."""

import codecs
import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, NotImplementedError, OSError, ValueError)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is safely written."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist: create it first.")
    temporary = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write a NumPy .npz file of the arrays, with the header as JSON. It holds no pickles."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header).encode(), allow_pickle=False, **arrays)


def read_archive(path: Path) -> tuple[Any, dict[str, np.ndarray]] | None:
    """The header and the arrays; None if the checksums or the contents show damage."""
    with path.open("rb") as file, contextlib.suppress(*_DAMAGE):
        arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        return json.loads(arrays.pop("header").item()), arrays
    return None


# UTF-32's little-endian byte-order mark begins with UTF-16's, so it must be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, default_encoding: str = "utf-8") -> str:
    """The file's text, with any byte-order mark honoured and dropped, and Unix line ends."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), default_encoding)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}, is not valid {encoding}: save it as UTF-8."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is binary, or UTF-16 with no byte-order mark: save it as UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
