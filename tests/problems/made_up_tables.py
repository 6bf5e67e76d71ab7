"""Stand-ins for the real-world suite's data files, which cannot be shipped."""

import zlib

import numpy as np

from jaxopt_swarm.problems.real_world.data import TABLES


def table(name):
    """Numbers in the shape of the organisers' table. NumPy never changes `RandomState`'s stream."""
    shape, _ = TABLES[name]
    generator = np.random.RandomState(zlib.crc32(name.encode()))
    numbers = generator.uniform(0.5, 1.5, shape).round(4)
    if name == "PS14_linedata":
        # The lines form a tree: each bus hangs from an earlier one.
        numbers[:, 1] = np.arange(2, 39)
        numbers[:, 0] = generator.randint(1, np.arange(2, 39))
    return numbers
