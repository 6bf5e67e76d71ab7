"""A study's folder. docs/studies.md describes the format.

    jaxopt_swarm.json   the manifest: settings, algorithms, problems, environments
    pieces/*.npz        finished blocks of trials, each with its own copy of its settings
    study.nc            the whole Dataset in netCDF-4, made from the pieces
    varying.json        for each problem, the values that its functions change, such as a count

Every file is written under a temporary name and then renamed. The pieces are the record: the
manifest and study.nc are made again if they are damaged.
"""

import contextlib
import hashlib
import inspect
import json
import sys
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_swarm.base.files import (
    PARTIAL_SUFFIX,
    PathLike,
    read_archive,
    read_text,
    replacing,
    write_archive,
)
from jaxopt_swarm.core.fingerprint.digests import differing
from jaxopt_swarm.core.fingerprint.libraries import library_at
from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.drivers.saving.settings import first_difference
from jaxopt_swarm.studies.storage import identity
from jaxopt_swarm.studies.storage.dataset import FORMAT, FORMAT_VERSION, NOT_RUN, Arrays, Table

if TYPE_CHECKING:
    import xarray as xr

Manifest = dict[str, Any]
_SECONDS_FOR_PIECES_TO_APPEAR = 120
_CLASSIC_NETCDF = b"CDF"
_AXES = ("algorithms", "problems")


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self._manifest, self._pieces = self.path / "jaxopt_swarm.json", self.path / "pieces"
        self._whole, self._varying = self.path / "study.nc", self.path / "varying.json"
        self._after_next_piece: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep out a second study. The system drops the lock when the process dies."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"{self.path} is a file, but a study needs a folder.")
        self._refuse_foreign_file()
        self._pieces.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("a") as lock:
            try:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError(f"Another study is writing to {self.path}: wait for it.") from None
            except (ImportError, OSError):
                pass  # Windows, and some network file systems, have no such locks.
            for leftover in (
                *self.path.glob(f".*{PARTIAL_SUFFIX}"),
                *self._pieces.glob(f".*{PARTIAL_SUFFIX}"),
            ):
                leftover.unlink(missing_ok=True)
            yield

    def _refuse_foreign_file(self) -> None:
        """Never write over someone else's study.nc."""
        import h5py  # type: ignore[import-untyped]

        if not self._whole.exists():
            return
        try:
            with h5py.File(self._whole) as file:
                stated = file.attrs.get("format", "")
            ours = (stated.decode() if isinstance(stated, bytes) else str(stated)) == FORMAT
        except (OSError, KeyError, RuntimeError, ValueError):
            # It counts as a damaged file of ours only if our other files lie beside it.
            with self._whole.open("rb") as raw:
                classic = raw.read(len(_CLASSIC_NETCDF)) == _CLASSIC_NETCDF
            ours = not classic and (self._manifest.exists() or any(self._pieces.glob("*.npz")))
        if not ours:
            raise FileExistsError(
                f"{self._whole} is not a study of this library's, and would be overwritten. Move "
                "it, or use another folder."
            )

    @contextlib.contextmanager
    def watching(self, asked: Manifest, problems: Mapping[str, Problem]) -> Iterator[None]:
        """Warn of what cannot be compared with the stored study, and watch the functions run.

        A value that changes meanwhile, such as a count of calls, is one that they change
        themselves. When the study is resumed, a difference in it is no reason to refuse.
        """
        if (stored := self.manifest()) and (doubts := self._doubts(stored, asked)):
            _warn(
                f"The trials in {self.path} are reused, but their functions could not be shown to "
                f"be unchanged: {'; '.join(doubts)}. If you have changed "
                "anything that affects the results, use another folder, or redo= for an algorithm."
            )

        def note_varying() -> None:
            known = self._read_varying()
            found = dict(known)
            for label, problem in problems.items():
                before = asked["problems"][label].get("code", {}).get("digests")
                if paths := before and differing(before, identity.digests_of(problem) or before):
                    found[label] = sorted({*known.get(label, ()), *paths})
            if found != known:
                with replacing(self._varying) as temporary:
                    temporary.write_text(json.dumps(found, indent=1))

        # This is also done early, in case the process is killed.
        self._after_next_piece = [note_varying]
        try:
            yield
        finally:
            note_varying()

    def _read_varying(self) -> dict[str, list[str]]:
        with contextlib.suppress(OSError, TypeError, ValueError):
            return dict(json.loads(read_text(self._varying)))
        return {}

    def manifest(self) -> Manifest | None:
        """The stored manifest. If it is damaged, it is rebuilt from the other files."""
        with contextlib.suppress(OSError, UnicodeError, ValueError):
            stored = json.loads(read_text(self._manifest))
            if isinstance(stored, dict) and stored.get("format") == FORMAT:
                return stored
        whole = self._dataset()
        known = None if whole is None else json.loads(whole.attrs["manifest"])
        for header, _ in self.pieces():
            known = header if known is None else self.joined(known, header)
        return known

    def _readable(self, manifest: Manifest) -> Manifest:
        if manifest["version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {manifest['version']}: upgrade jaxopt_swarm."
            )
        return manifest

    def _doubts(self, stored: Manifest, asked: Manifest) -> list[str]:
        """Raise if two manifests disagree where they overlap. Return what cannot be compared."""
        dtype = self._readable(stored)["settings"]["dtype"]
        varying, doubts = self._read_varying(), dict[str, list[str]]()
        # A setting that is off is not stored, so turning it on must count as a difference too.
        settings = {
            key: stored["settings"].get(key) for key in stored["settings"] | asked["settings"]
        }
        if found := first_difference(settings, asked["settings"]):
            raise self._refusal(found)
        for axis in _AXES:
            for label in [label for label in asked[axis] if label in stored[axis]]:
                entries = stored[axis][label], asked[axis][label]
                change, unsure = identity.compare(*entries, dtype, varying.get(label, ()))
                if change:
                    raise self._refusal(f"for {label!r}, {change}", axis == "algorithms")
                for doubt in unsure:
                    doubts.setdefault(doubt, []).append(repr(label))
        return [f"for {', '.join(labels)}, {doubt}" for doubt, labels in doubts.items()]

    def joined(self, stored: Manifest, asked: Manifest) -> Manifest:
        """The union of two manifests, which must agree wherever they overlap."""
        self._doubts(stored, asked)
        fresh = [entry for entry in asked["environments"] if entry not in stored["environments"]]
        return {
            **stored,
            "version": max(stored["version"], asked["version"]),
            **{axis: _joined_entries(stored[axis], asked[axis]) for axis in _AXES},
            "trials": max(stored["trials"], asked["trials"]),
            "environments": stored["environments"] + fresh,
        }

    def _refusal(self, change: str, can_redo: bool = False) -> ValueError:
        redo = ", or name that algorithm in redo= or --redo to replace its trials" * can_redo
        return ValueError(
            f"{self.path} holds a study with other settings: {change}. Use another folder{redo}."
        )

    def forget(self, algorithms: Collection[str], asked: Manifest) -> None:
        """Delete these algorithms' trials, once it is sure that the rest agrees with `asked`."""
        if (stored := self.manifest()) is None:
            return
        kept = {k: entry for k, entry in stored["algorithms"].items() if k not in algorithms}
        rest = {**stored, "algorithms": kept}
        self.joined(rest, asked)
        # The manifest goes last, so that after a crash no old trial passes for a new one.
        if kept:
            self.write_dataset(self.table(rest).dataset())
        else:
            self._whole.unlink(missing_ok=True)
        for algorithm in algorithms:
            for problem in stored["problems"]:
                for path in self._pieces.glob(f"{_cell_name(algorithm, problem)}-*.npz"):
                    path.unlink()
        self.write_manifest(rest)

    def write_manifest(self, manifest: Manifest) -> None:
        with replacing(self._manifest) as temporary:
            temporary.write_text(json.dumps(manifest, indent=1))

    def write_piece(
        self, manifest: Manifest, algorithm: str, problem: str, start: int, arrays: Arrays
    ) -> None:
        stop = start + len(arrays["best_f"])
        header = {
            **manifest,
            "algorithms": {algorithm: manifest["algorithms"][algorithm]},
            "problems": {problem: manifest["problems"][problem]},
            "trials": stop,
        }
        name = f"{_cell_name(algorithm, problem)}-{start}-{stop}.npz"
        write_archive(self._pieces / name, header, arrays)
        while self._after_next_piece:
            self._after_next_piece.pop()()

    def pieces(self) -> Iterator[tuple[Manifest, Arrays]]:
        """The pieces that can be opened and are whole."""
        for path in sorted(self._pieces.glob("*.npz")):
            try:
                piece = read_archive(path)
            except OSError:
                continue
            if piece is not None:
                yield piece

    def table(self, manifest: Manifest) -> Table:
        """All the stored trials that belong to the manifest's grid."""
        table = Table(manifest)

        def put(algorithm: str, problem: str, start: int, arrays: Arrays) -> None:
            if algorithm in manifest["algorithms"] and problem in manifest["problems"]:
                table.put(algorithm, problem, start, arrays)

        for header, arrays in self.pieces():
            self.joined(header, manifest)
            start = header["trials"] - len(arrays["best_f"])
            put(*header["algorithms"], *header["problems"], start, arrays)  # type: ignore[call-arg]
        # Trials whose pieces were deleted to save space live on in study.nc.
        cells = [(a, p) for a in manifest["algorithms"] for p in manifest["problems"]]
        holes = [cell for cell in cells if table.missing(*cell).any()]
        if holes and (whole := self._dataset()) is not None:
            self.joined(json.loads(whole.attrs["manifest"]), manifest)
            for algorithm, problem in holes:
                if algorithm in whole.algorithm.values and problem in whole.problem.values:
                    cell = whole.sel(algorithm=algorithm, problem=problem)
                    cell = cell.isel(
                        trial=slice(int(np.cumprod(cell.status.values != NOT_RUN).sum()))
                    )
                    cell = cell.isel(variable=slice(int(cell["dim"])))
                    put(algorithm, problem, 0, {str(name): cell[name].values for name in cell})
        return table

    def whole_table(self, manifest: Manifest) -> Table:
        """Wait for other hosts' pieces, which a network file system may be slow to show."""
        deadline = time.monotonic() + _SECONDS_FOR_PIECES_TO_APPEAR
        while not (table := self.table(manifest)).is_whole:
            if time.monotonic() > deadline:
                raise OSError(
                    f"Other processes' pieces are missing from {self.path}: is it shared?"
                )
            time.sleep(1)
        return table

    def write_dataset(self, dataset: "xr.Dataset") -> None:
        encoding = {name: {"fletcher32": True} for name in dataset.data_vars}
        # Under a Dask client, xarray would otherwise ask the cluster for a lock, and fail.
        dask = sys.modules.get("dask")
        with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
            # The file is made in memory, since HDF5 can crash when the disk fills up.
            contents = dataset.to_netcdf(engine="h5netcdf", encoding=encoding)
        with replacing(self._whole) as temporary:
            temporary.write_bytes(contents)

    def _dataset(self) -> "xr.Dataset | None":
        return _read_dataset(self._whole)

    def load(self) -> "xr.Dataset":
        manifest = self.manifest()
        if manifest is None:
            raise FileNotFoundError(f"There is no study in {str(self.path)!r}.")
        manifest, whole = self._readable(manifest), self._dataset()
        current = whole is not None and json.loads(whole.attrs["manifest"]) == manifest
        if whole is not None and current and (whole.status != NOT_RUN).all():
            return whole
        return self.table(manifest).dataset()


def _cell_name(algorithm: str, problem: str) -> str:
    """Labels are the user's text, so they stay out of the path."""
    return hashlib.sha256(json.dumps([algorithm, problem]).encode()).hexdigest()[:16]


def _joined_entries(stored: Manifest, asked: Manifest) -> Manifest:
    """Of two entries that agree, the stored one stays unless only the new one has digests."""

    def has_digests(entry: Manifest) -> bool:
        return "digests" in entry.get("code", {})

    kept = {k: v for k, v in stored.items() if has_digests(v) or not has_digests(asked.get(k, {}))}
    return {**stored, **asked, **kept}


def _warn(message: str) -> None:
    """The warning points at the user's own call."""
    files = (frame.filename for frame in inspect.stack(context=0))
    level = next((level for level, file in enumerate(files, 1) if not library_at(file)), 1)
    warnings.warn(message, stacklevel=level)


def _read_dataset(path: Path) -> "xr.Dataset | None":
    import xarray as xr

    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, KeyError, RuntimeError, ValueError):
        return None
    return dataset if dataset.attrs.get("format") == FORMAT else None


def load(path: PathLike) -> "xr.Dataset":
    """Read a study from its folder, or from its study.nc. Trials not yet run have status -1."""
    path = Path(path).expanduser()
    dataset = _read_dataset(path) if path.is_file() else Folder(path).load()
    if dataset is None:
        raise ValueError(f"{path} is damaged, or is no study.")
    if dataset.attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has a newer format: upgrade jaxopt_swarm.")
    if absent := int((dataset.status == NOT_RUN).sum()):
        warnings.warn(f"{absent:,} trials of the study in {path} have not run.", stacklevel=2)
    return dataset
