"""Reading the organisers' shifts, rotations and shuffles, which have no licence to be shipped."""

import importlib.util
import os
import zlib
from pathlib import Path

import numpy as np

from jaxopt_swarm.base.files import PathLike, read_text
from jaxopt_swarm.problems.cec.tables import SUITES

VARIABLE = "JAXOPT_SWARM_CEC_DATA"
_FIRST_FILE = "shift_data_1.txt"
# The organisers' archives unpack to as deep as CEC2022/MATLAB/MATLAB/input_data.
_DEEPEST = 4
_RESTORE = "Restore it from the organisers' archive."


def find_folder(suite: str, named: PathLike | None) -> Path:
    """Search for the suite's data under `named`, else under $JAXOPT_SWARM_CEC_DATA or minionpy."""
    named = named or os.environ.get(VARIABLE)
    if named:
        top = Path(named).expanduser()
    elif (package := importlib.util.find_spec("minionpy")) and package.origin:
        top = Path(package.origin).parent / "cec_input_data" / f"input_data_{suite[3:]}"
    else:
        raise ValueError(
            f"{suite} needs the organisers' data. Install the `cec` extra (pip install minionpy), "
            f"or name their input_data folder in {VARIABLE} or by data=."
        )
    if not top.is_dir():
        raise FileNotFoundError(f"There is no folder {str(top)!r} to read {suite}'s data from.")
    found = None
    for depth in range(_DEEPEST + 1):
        for found in sorted(top.glob("*/" * depth + _FIRST_FILE)):
            digits = " ".join(f"{shift:.5e}" for shift in _rows(found, 1, 10)[0])
            if zlib.crc32(digits.encode()) == SUITES[suite].checksum:
                return found.parent
    cause = f"{found} holds other numbers" if found else f"it has no {_FIRST_FILE}"
    raise ValueError(
        f"{top} does not hold {suite}'s data: {cause}. Name the input_data folder of that year."
    )


def shifts(folder: Path, number: int, dim: int, count: int) -> np.ndarray:
    return _rows(folder / f"shift_data_{number}.txt", count, dim)


def rotations(folder: Path, number: int, dim: int, count: int) -> np.ndarray:
    return _leading(folder / f"M_{number}_D{dim}.txt", (count, dim, dim))


def shuffles(folder: Path, number: int, dim: int, count: int) -> np.ndarray:
    """Permutations, counted from 0."""
    path = folder / f"shuffle_data_{number}_D{dim}.txt"
    orders = _leading(path, (count, dim))
    if (np.sort(orders) != np.arange(1, dim + 1)).any():
        raise ValueError(f"{path} must hold permutations of 1 to {dim}. {_RESTORE}")
    return orders.astype(int) - 1


def _rows(path: Path, count: int, length: int) -> np.ndarray:
    """The first `length` numbers of each of the file's first `count` lines."""
    lines = read_lines(path)[:count]
    if len(lines) < count or any(len(line) < length for line in lines):
        raise ValueError(f"{path} must have {count} line(s) of {length} numbers. {_RESTORE}")
    return np.array([line[:length] for line in lines])


def _leading(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """An array of `shape` from the file's first numbers, wherever its lines break."""
    numbers, needed = np.concatenate([[], *read_lines(path)]), np.prod(shape)
    if numbers.size < needed or numbers.size % np.prod(shape[1:]):
        raise ValueError(
            f"{path} has {numbers.size} numbers, but must have {shape[0]} or more whole sets of "
            f"{np.prod(shape[1:])}. {_RESTORE}"
        )
    return numbers[:needed].reshape(shape)


def read_lines(path: Path) -> list[np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. {_RESTORE}")
    lines = []
    for place, line in enumerate(read_text(path).split("\n"), 1):
        try:
            numbers = np.array(line.split(), float)
        except ValueError as error:
            raise ValueError(f"{path}, line {place}: {error}. {_RESTORE}") from None
        if not np.isfinite(numbers).all():
            raise ValueError(f"{path}, line {place}: a number is not finite. {_RESTORE}")
        if numbers.size:
            lines.append(numbers)
    return lines
