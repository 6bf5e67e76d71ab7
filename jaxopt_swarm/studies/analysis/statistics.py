"""Statistics of a study, as pandas tables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from jaxopt_swarm.drivers.result import Status
from jaxopt_swarm.studies.analysis.costs import costs, labels, on_grid, pick, signs
from jaxopt_swarm.studies.analysis.pairs import Pairs

_RESAMPLES = 1999
_RESAMPLED_AT_ONCE = 2**22


class Friedman(NamedTuple):
    statistic: float
    p_value: float
    critical_difference: float  # by Nemenyi's test, mean ranks further apart than this differ


def bootstrap_interval(
    values: np.ndarray, statistic: Callable[..., Any], confidence: float = 0.95
) -> tuple[float, float]:
    """A percentile bootstrap interval, with a fixed seed. `statistic` must take `axis=`."""
    if len(values) < 2:
        return math.nan, math.nan
    if np.ptp(values) == 0:
        return (float(statistic(values, axis=-1)),) * 2
    with np.errstate(over="ignore", under="ignore"):
        low, high = stats.bootstrap(
            (values,),
            statistic,
            n_resamples=_RESAMPLES,
            batch=max(_RESAMPLED_AT_ONCE // len(values), 1),
            confidence_level=confidence,
            method="percentile",
            rng=0,
        ).confidence_interval
    return float(low), float(high)


def deviation(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The sample standard deviation. Values are scaled first, since 1e-200 squared underflows."""
    scale = np.abs(values).max() or 1.0
    return scale * np.std(values / scale, axis=axis, ddof=1)


def summary(
    study: xr.Dataset, *, tolerance: float = 1e-6, confidence: float = 0.95
) -> pd.DataFrame:
    """Statistics of the trials, with a row for each problem and algorithm.

    `best` to `std`, and the bootstrap interval of the mean, cover the feasible trials. `feasible`
    and `success` are shares of all the trials that ran; a success is within
    `tolerance * max(1, |f_opt|)` of a known optimum. `no_value` counts trials with no finite score.
    """
    study = on_grid(study)
    cost, rows = costs(study), {}
    for column, problem in enumerate(labels(study, "problem")):
        sign, f_opt = signs(study)[column], float(study["f_opt"][column])
        for row, algorithm in enumerate(labels(study, "algorithm")):
            ran = cost[row, column][~np.isnan(cost[row, column])]
            good = ran[np.isfinite(ran)]
            solved = np.sum(good <= sign * f_opt + tolerance * max(1, abs(f_opt)))
            places = (
                [good.min(), good.mean(), np.median(good), good.max()]
                if good.size
                else [np.nan] * 4
            )
            low, high = bootstrap_interval(sign * good, np.mean, confidence)
            rows[problem, algorithm] = {
                "trials": ran.size,
                **{
                    k: sign * v
                    for k, v in zip(("best", "mean", "median", "worst"), places, strict=True)
                },
                "std": deviation(good) if good.size > 1 else np.nan,
                "mean_low": low,
                "mean_high": high,
                "feasible": good.size / ran.size if ran.size else np.nan,
                "success": solved / ran.size if ran.size and not np.isnan(f_opt) else np.nan,
                "no_value": int(np.sum(study.status.values[row, column] == Status.NO_FINITE_VALUE)),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["problem", "algorithm"])


def ranks(study: xr.Dataset, *, by: str = "median") -> pd.DataFrame:
    """Each algorithm's rank on each problem, from 1; ties share the average.

    Algorithms are ranked by how many rivals they beat, less how many beat them. Of two, the better
    has the better "median" or "mean", as `by` says. But if either has a failed trial, it is the one
    whose trials beat the other's more often than they lose, as in `compare`. A problem that some
    algorithm has not run is left out.
    """
    study = on_grid(study)
    pairs = Pairs(study)
    levels, whole = pairs.levels(by), pairs.counts.all(axis=0)
    net_wins = np.array([pairs.leads(row, levels)[0].sum(0) for row in range(len(pairs.counts))])
    return pd.DataFrame(
        stats.rankdata(-net_wins, axis=0).T[whole],
        index=pd.Index(np.array(labels(study, "problem"))[whole], name="problem"),
        columns=pd.Index(labels(study, "algorithm"), name="algorithm"),
    )


def mean_ranks(study: xr.Dataset, *, by: str = "median") -> pd.Series:
    """The algorithms' mean ranks over the problems, best first."""
    return ranks(study, by=by).mean().sort_values(kind="stable").rename("mean_rank")


def friedman(study: xr.Dataset, *, by: str = "median", alpha: float = 0.05) -> Friedman:
    """Friedman's test over the problems, corrected for ties.

    It is meant for three algorithms or more. With two it comes down to the sign test, whose exact
    p-value is returned; `signed_rank` is the test to report then.
    """
    table = ranks(study, by=by).to_numpy()
    problems, count = table.shape
    if count < 2 or problems < 2:
        raise ValueError("Friedman's test needs at least two algorithms and two problems.")
    spread = stats.studentized_range.isf(alpha, count, np.inf) / math.sqrt(2)
    difference = float(spread * math.sqrt(count * (count + 1) / (6 * problems)))
    if np.ptp(table) == 0:
        return Friedman(0.0, 1.0, difference)
    if count == 2:
        wins, decided = int(np.sum(table[:, 0] == 1)), int(np.sum(table[:, 0] != 1.5))
        p_value = stats.binomtest(wins, decided).pvalue
        return Friedman((2 * wins - decided) ** 2 / decided, float(p_value), difference)
    statistic, p_value = stats.friedmanchisquare(*table.T)
    return Friedman(float(statistic), float(p_value), difference)


def holm(p_values: np.ndarray) -> np.ndarray:
    """The p-values with Holm's correction for multiple tests."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def reference_of(study: xr.Dataset, reference: str | None, by: str = "median") -> str:
    """Check the reference's label. The default is the algorithm with the best mean rank."""
    names = labels(study, "algorithm")
    if reference is None:
        return str(mean_ranks(study, by=by).index[0])
    return names[pick(study, "algorithm", reference)]


def _outcome(significant: bool, ahead: bool) -> str:
    return "tie" if not significant else "win" if ahead else "loss"


def compare(
    study: xr.Dataset, reference: str | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Two-sided rank-sum tests of `reference` against each other algorithm, on each problem.

    Holm's correction is over the comparisons of one problem. `effect` is Vargha and Delaney's A:
    the chance that a trial of the reference beats one of the other, ties counting half. `outcome`
    is from the reference's side. The default reference has the best mean rank.
    """
    study = on_grid(study)
    names = labels(study, "algorithm")
    first = names.index(reference_of(study, reference))
    pairs, rows = Pairs(study), []
    for column, problem in enumerate(labels(study, "problem")):
        ran = pairs.counts[:, column] > 0
        others = [i for i in range(len(names)) if i != first and ran[i] and ran[first]]
        tests = [_rank_sum(*pairs.standings(i, first, column)) for i in others]
        adjusted = holm(np.array([p_value for p_value, _ in tests]))
        for i, (p_value, effect), p_holm in zip(others, tests, adjusted, strict=True):
            outcome = _outcome(p_holm < alpha, effect > 0.5)
            rows.append((problem, names[i], names[first], p_value, p_holm, effect, outcome))
    columns = ["problem", "algorithm", "reference", "p_value", "p_holm", "effect", "outcome"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _rank_sum(other: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    if np.ptp(np.concatenate([other, reference])) == 0:
        return 1.0, 0.5
    statistic, p_value = stats.mannwhitneyu(other, reference)
    return float(p_value), float(statistic) / (other.size * reference.size)


def win_tie_loss(
    study: xr.Dataset, reference: str | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Count the problems that the reference wins, ties and loses in `compare`, for each rival."""
    tests = compare(study, reference, alpha=alpha)
    counts = {outcome: tests["outcome"] == outcome for outcome in ("win", "tie", "loss")}
    table = pd.DataFrame(counts).assign(reference=tests["reference"])
    return table.groupby(["reference", "algorithm"], sort=False).sum()


def signed_rank(
    study: xr.Dataset, reference: str | None = None, *, by: str = "median", alpha: float = 0.05
) -> pd.DataFrame:
    """Wilcoxon's two-sided signed-rank test across problems, of `reference` against each rival.

    A problem's difference is that of the two medians, or means, of the feasible trials, so problems
    with large values weigh most. Which of the two is better there is decided as in `ranks`.
    Problems on which they are equal, or which one has not run, are dropped; `problems` counts the
    rest. `r_plus` sums the ranks of those where the reference is better. Holm's correction is over
    the rows, and `outcome` is from the reference's side.
    """
    study = on_grid(study)
    names, pairs, rows = labels(study, "algorithm"), Pairs(study), []
    reference = reference_of(study, reference, by)
    leads = pairs.leads(names.index(reference), pairs.levels(by))
    for name, ahead, gaps in zip(names, *leads, strict=True):
        if name == reference:
            continue
        differs = np.abs(ahead) == 1
        signed = ahead[differs] * stats.rankdata(gaps[differs])
        p_value = float(stats.wilcoxon(signed).pvalue) if signed.size > 1 else 1.0
        sums = signed[signed > 0].sum(), np.abs(signed[signed < 0]).sum()
        rows.append((reference, name, signed.size, *sums, p_value))
    columns = ["reference", "algorithm", "problems", "r_plus", "r_minus", "p_value"]
    table = pd.DataFrame(rows, columns=columns).set_index(columns[:2])
    return _with_outcomes(table, table["r_plus"] > table["r_minus"], alpha)


def post_hoc(
    study: xr.Dataset, reference: str | None = None, *, by: str = "median", alpha: float = 0.05
) -> pd.DataFrame:
    """Holm's procedure after Friedman's test, with `reference` as the control (Demsar, 2006).

    `z` is an algorithm's mean rank less the reference's, over sqrt(k (k + 1) / 6 N) for k
    algorithms and N problems. The p-values are two-sided. `outcome` is from the reference's side,
    and is a tie for all unless Friedman's test finds a difference.
    """
    study = on_grid(study)
    overall, places = friedman(study, by=by, alpha=alpha), ranks(study, by=by)
    (problems, count), means = places.shape, places.mean()
    reference = reference_of(study, reference, by)
    others = means.drop(reference)
    z = (others - means[reference]) / math.sqrt(count * (count + 1) / (6 * problems))
    table = pd.DataFrame({"mean_rank": others, "z": z, "p_value": 2 * stats.norm.sf(z.abs())})
    table = pd.concat({reference: table}, names=["reference"])
    return _with_outcomes(table, table["z"] > 0, alpha if overall.p_value < alpha else 0)


def _with_outcomes(table: pd.DataFrame, ahead: pd.Series, alpha: float) -> pd.DataFrame:
    adjusted = holm(table["p_value"].to_numpy(float))
    return table.assign(p_holm=adjusted, outcome=list(map(_outcome, adjusted < alpha, ahead)))
