"""The limits of size that docs/limits.md states. They are checked before anything is built."""

import math

# Elements of an array are counted, and random numbers drawn, by 32-bit indices.
MOST_ELEMENTS = 2**31 - 1
LONGEST_SIDE = math.isqrt(MOST_ELEMENTS)
MOST_VARIABLES = 10_000_000
# The time to draw a random rotation grows with the cube of the dimension.
MOST_ROTATED = 20_000


def at_most(limit: int, name: str, value: int, fix: str = "") -> int:
    """Return `value`, or raise the MemoryError by which every job that is too large is refused."""
    if value > limit:
        raise MemoryError(f"{name} can be at most {limit:,}, got {value:,}{fix and ': '}{fix}.")
    return value
