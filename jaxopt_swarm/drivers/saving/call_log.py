"""The file behind `checkpoint=`: a log of finished calls, which only ever grows.

A search depends only on its seed and on the values that it is given. So a second run that takes
its values from the log retraces the first, and no state of the search needs storing.

Each line is JSON, `[checksum, record]`, where the checksum is the CRC-32 of the record's text. The
first record has the format's name and version, and the settings. Each other one has the number of
a `function`, and either a call (`kind`, `x` and `values`) or a note on that function.
"""

import codecs
import collections
import functools
import json
import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_swarm.base.files import replacing
from jaxopt_swarm.core.host.functions import Map, spread

FORMAT, VERSION = "jaxopt_swarm checkpoint", 1
# A call that takes longer is worth waiting for the disk, so that it survives a loss of power too.
_COSTLY_SECONDS = 0.1

Values = list[np.ndarray]


class CallLog:
    """One function's part of the file.

    Attributes:
        notes: the latest note of each name.
        calls: for each kind of call and its points, the recorded values that are not yet taken.
            A noisy function may have several.
    """

    def __init__(self, path: Path, number: int) -> None:
        self._path, self._number = path, number
        self.notes: dict[str, Any] = {}
        self.calls: dict[tuple[Any, ...], collections.deque[Values]] = {}

    def load(self, record: dict[str, Any]) -> None:
        if "kind" in record:
            key = _key(record["kind"], np.array(record["x"], float))
            values = [np.array(part, float) for part in record["values"]]
            self.calls.setdefault(key, collections.deque()).append(values)
        else:
            self.notes |= record

    def note(self, **notes: Any) -> None:
        if any(self.notes.get(name) != value for name, value in notes.items()):
            self.notes |= notes
            _append(self._path, {"function": self._number, **notes})

    def take(self, kind: str, x: np.ndarray) -> Values | None:
        waiting = self.calls.get(_key(kind, x))
        return waiting.popleft() if waiting else None

    def record(self, kind: str, x: np.ndarray, call: Callable[[np.ndarray], Any]) -> Values:
        """Make a call, which returns a sequence of arrays, and add it to the file."""
        began, values = time.monotonic(), _arrays(call(x))
        _append_call(self._path, self._number, kind, x, values, began)
        return values

    def recall(self, kind: str, x: np.ndarray, call: Callable[[np.ndarray], Any]) -> Values:
        """The recorded values, or else those of a new call."""
        return self.take(kind, x) or self.record(kind, x, call)

    def recall_each(
        self, over: Map, x: np.ndarray, call: Callable[[np.ndarray], Any]
    ) -> Iterator[Values]:
        """`recall` at each row, with the new calls spread over workers.

        Workers write to the file themselves, since a pool holds finished calls back until those
        before them end, and drops them all if one fails.
        """
        known = [self.take("point", row) for row in x]
        in_worker = functools.partial(_call_in_worker, self._path, self._number, call)
        fresh = spread(over, in_worker, x[[values is None for values in known]])
        for row, values in zip(x, known, strict=True):
            if values is None:
                values, is_written = next(fresh)
                if not is_written:
                    _append_call(self._path, self._number, "point", row, values, 0)
            yield values

    def lowest(self) -> tuple[np.ndarray, Values] | None:
        """The points and values of the function's own call that gave the lowest finite value."""
        candidates = [
            (np.min(first[np.isfinite(first)], initial=np.inf), shape, data, waiting[0])
            for (kind, shape, data), waiting in self.calls.items()
            if kind in ("point", "batch")
            for first in waiting[0][:1]
        ]
        if not candidates:
            return None
        _, shape, data, values = min(candidates, key=lambda candidate: candidate[0])
        return np.frombuffer(data).reshape(shape).copy(), values


def create(path: Path, settings: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(_line({"format": FORMAT, "version": VERSION, "settings": settings}))


def read(path: Path) -> tuple[dict[str, Any] | None, dict[int, CallLog]]:
    """The settings and each function's log. A file with no calls in it counts as none."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return None, {}
    logs: dict[int, CallLog] = {}
    with path.open("rb") as file:
        header = _parsed(file.readline().removeprefix(codecs.BOM_UTF8)) or {}
        if header.get("format") != FORMAT:
            raise ValueError(f"{path} is not a checkpoint, or is damaged: give another path.")
        if header["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {header['version']}: upgrade jaxopt_swarm."
            )
        for record in filter(None, map(_parsed, file)):
            number = record.pop("function")
            logs.setdefault(number, CallLog(path, number)).load(record)
    return (header["settings"], logs) if any(log.calls for log in logs.values()) else (None, {})


def _call_in_worker(path: Path, number: int, call: Any, x: np.ndarray) -> tuple[Values, bool]:
    began, values = time.monotonic(), _arrays(call(x))
    try:
        _append_call(path, number, "point", x, values, began)
    except OSError:
        # A worker on another machine does not have the file.
        return values, False
    return values, True


def _append_call(
    path: Path, number: int, kind: str, x: np.ndarray, values: Values, began: float
) -> None:
    record = {"function": number, "kind": kind, "x": x.tolist()}
    record["values"] = [part.tolist() for part in values]
    _append(path, record, sync=time.monotonic() - began > _COSTLY_SECONDS)


def _append(path: Path, record: dict[str, Any], sync: bool = False) -> None:
    # The line break comes first, so that a line cut short by a crash never spoils the next one.
    with open(path, "ab", opener=lambda name, flags: os.open(name, flags & ~os.O_CREAT)) as file:
        file.write(b"\n" + _line(record))
        if sync:
            file.flush()
            os.fsync(file.fileno())


def _line(record: dict[str, Any]) -> bytes:
    text = json.dumps(record).encode()
    return b"[%d, %s]" % (zlib.crc32(text), text)


def _parsed(line: bytes) -> dict[str, Any] | None:
    checksum, _, text = line.strip()[1:-1].partition(b", ")
    return json.loads(text) if text and checksum == b"%d" % zlib.crc32(text) else None


def _key(kind: str, x: np.ndarray) -> tuple[Any, ...]:
    return kind, x.shape, np.asarray(x, float).tobytes()


def _arrays(parts: Iterable[Any]) -> Values:
    return [np.asarray(part, float) for part in parts]
