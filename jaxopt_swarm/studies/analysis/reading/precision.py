"""Telling from the digits in a file how coarsely its figures were rounded."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

# Nobody reports fewer significant digits than the first, and a double has no more than the second.
_FEWEST, _ALL = 3, 15
_WHOLE = re.compile(r"[+-]?\d+(\.0?)?")
_FIXED_ZERO = re.compile(r"[+-]?0?\.00+")


def last_digits(numerals: Sequence[str], algorithm: pd.Series, problem: pd.Series) -> np.ndarray:
    """The unit of each figure's last digit, such as 0.1 for 5885.3; or 0 if it is not rounded.

    Programs drop trailing zeros, so a figure has as many digits as the longest of its algorithm on
    its problem. If all those are whole numbers, they say nothing, and the algorithm's longest
    figure on any problem counts. Zero is exact, unless it is written like 0.0000.
    """
    numbers = [Decimal(text) for text in numerals]
    parts = [(len(n.as_tuple().digits), n.adjusted()) if n.is_finite() else (0, 0) for n in numbers]
    digits, leading = (pd.Series(part, dtype=float) for part in zip(*parts, strict=True))
    finite, cell = digits > 0, [algorithm, problem]
    whole = pd.Series([bool(_WHOLE.fullmatch(text)) for text in numerals]) | ~finite
    all_whole = whole.groupby(cell).transform("all")
    longest = digits.groupby(cell).transform("max")
    longest = longest.mask(all_whole, digits.groupby(algorithm).transform("max").clip(_FEWEST))
    # With a fixed number of decimals, small figures have fewer digits than the longest.
    finest = (leading - digits + 1).where(finite & ~all_whole).groupby(cell).transform("min")
    place = np.fmax(leading - longest + 1, finest)
    zero = [n == 0 and not _FIXED_ZERO.fullmatch(t) for n, t in zip(numbers, numerals, strict=True)]
    exact = ~finite | np.array(zero) | (longest >= _ALL)
    return np.where(exact, 0, 10.0 ** place.clip(upper=300))
