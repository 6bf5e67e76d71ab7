"""When two samples of final errors on one function count as agreeing.

They agree unless their means differ both significantly and materially:

- significantly: by Welch's t-test, two-sided, at 0.05 over the number of functions compared;
- materially: by more than 1e-8 and more than 1% of the larger mean.

Welch's test serves every comparison, because authors.csv holds only means and standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL, SOLVED, SHARE = 0.05, 1e-8, 0.01


class Sample(NamedTuple):
    mean: float
    std: float
    runs: int

    @classmethod
    def of(cls, errors):
        errors = np.where(np.asarray(errors) < SOLVED, 0, errors)
        return cls(errors.mean(), errors.std(ddof=1), len(errors))


def agree(ours, theirs, functions):
    if abs(ours.mean - theirs.mean) <= max(SOLVED, SHARE * max(ours.mean, theirs.mean)):
        return True
    if ours.std == theirs.std == 0:
        return False
    return stats.ttest_ind_from_stats(*ours, *theirs, equal_var=False).pvalue >= LEVEL / functions
