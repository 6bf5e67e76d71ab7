"""Reading the organisers' networks and feeds, which have no licence to be shipped."""

import os
import zlib
from pathlib import Path

import numpy as np

from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.problems.cec import files

_SOURCE = "SOFTWARE.zip from github.com/P-N-Suganthan/2020-RW-Constrained-Optimisation"
# The shape of the table in each file Function<name>.txt, and the checksum of its numbers.
TABLES = {
    "PS11_B": ((30, 30), 0x9B8108C0),
    "PS11_G": ((30, 30), 0x426A1FC3),
    "PS11_P": ((30, 1), 0x6E3B6557),
    "PS11_Q": ((30, 1), 0x91A4A270),
    "PS14_linedata": ((37, 6), 0xF8026AD2),
    "PS1_B": ((30, 30), 0x63AD3235),
    "PS1_G": ((30, 30), 0x05C438EE),
    "PS1_P": ((30, 1), 0xC15AB6B7),
    "PS1_Q": ((30, 1), 0x7A0B13C9),
    "PS2_B": ((38, 38), 0x692E1AE7),
    "PS2_G": ((38, 38), 0xEC13060D),
    "PS2_P": ((38, 6), 0x9E9CEAF5),
    "PS2_Q": ((38, 6), 0x5E194005),
    "RM_dairy": ((14, 64), 0xC04E833D),
    "RM_feed": ((7, 59), 0x55F2C2DB),
}


def read(problem: str, named: PathLike | None, table: str) -> np.ndarray:
    """A table from under the folder `named`, or else from under $JAXOPT_SWARM_CEC_DATA."""
    named, file = named or os.environ.get(files.VARIABLE), f"Function{table}.txt"
    advice = f"Unpack {_SOURCE}, and name that folder in {files.VARIABLE} or by data=."
    if not named:
        raise ValueError(f"{problem} needs the organisers' data. {advice}")
    top = Path(named).expanduser()
    if not top.is_dir():
        raise FileNotFoundError(f"There is no folder {str(top)!r} to read {file} from. {advice}")
    path = next((p for depth in range(6) for p in sorted(top.glob("*/" * depth + file))), None)
    if path is None:
        raise FileNotFoundError(f"{problem} needs {file}, which is not under {top}. {advice}")
    lines, ((rows, columns), checksum) = files.read_lines(path), TABLES[table]
    if [len(line) for line in lines] != [columns] * rows:
        raise ValueError(
            f"{path} must have {rows} lines of {columns} number(s). Restore it from {_SOURCE}."
        )
    # Adding 0 drops the sign of a zero, which editors may not keep.
    numbers = np.array(lines) + 0.0
    if zlib.crc32(numbers.astype("<f4").tobytes()) != checksum:
        raise ValueError(f"{path} holds other numbers. Restore it from {_SOURCE}.")
    return numbers
