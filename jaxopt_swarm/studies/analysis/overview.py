"""Choosing the tables and cautions that describe a study, in the terminal and in reports."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.problems.registry import SUITES
from jaxopt_swarm.studies.analysis import scores, statistics
from jaxopt_swarm.studies.analysis.costs import (
    costs,
    labels,
    noisy_problems,
    on_grid,
    reported_as_errors,
    resolution,
    rounding,
    signs,
    spending_ratio,
)
from jaxopt_swarm.studies.analysis.options import options_used
from jaxopt_swarm.studies.analysis.pairs import FAILURE_RULE
from jaxopt_swarm.studies.origins import moved_designs_warning
from jaxopt_swarm.studies.protocols import FLOOR, PROTOCOLS
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

_VALUES = ["best", "mean", "median", "worst", "mean_low", "mean_high"]
_MOST_NAMED = 6


class Section(NamedTuple):
    title: str
    table: pd.DataFrame
    remark: str = ""


def cautions(study: xr.Dataset) -> list[str]:
    """What a reader should know before trusting the comparison."""
    study, notes = on_grid(study), []
    ran = study.status != NOT_RUN
    if study["centred"].all():
        notes.append(
            "Every problem has its optimum at the centre of its box, which flatters algorithms "
            "with a centre bias. Add shifted problems, and see `jaxopt-swarm bias`."
        )
    if ratio := spending_ratio(study):
        notes.append(
            "The algorithms spent different numbers of evaluations, by a factor of up to "
            f"{ratio:.1f}."
            + " A budget in evaluations makes a fairer comparison than one in steps."
            * ("steps" in study.attrs and not any(study["source"].values))
        )
    if failed := int((ran & ~study.feasible).sum()):
        notes.append(
            f"{failed:,} of the trials found no feasible point with a finite value. Such trials "
            f"rank last, and are left out of means and medians. {FAILURE_RULE}"
        )
    if lucky := noisy_problems(study)[1]:
        notes.append(
            f"On {_some(lucky)}, a result is the best single draw of a noisy function, which "
            "flatters it."
        )
    if (rounded := rounding(study).any(axis=(1, 2))).any():
        notes.append(
            f"The figures of {_some(study.algorithm[rounded])} seem to be rounded. A value that "
            "would round to one of them ties with it."
        )
    notes += _of_missing_trials(study, ran.values)
    notes += _of_values_near_the_optimum(study)
    notes += filter(None, [moved_designs_warning(study["origin"].values)])
    for source in filter(None, dict.fromkeys(study["source"].values)):
        notes.append(
            f"The trials of {_some(study.algorithm[study['source'] == source])} come from "
            f"{source}. Their values, budget and feasibility are taken on trust."
        )
    for label, title in zip(labels(study, "algorithm"), study["title"].values, strict=True):
        if "(" in title and title not in label:
            notes.append(f"{label} is {title}.")
    return notes


def _some(names: Any) -> str:
    """The first few names, and a count of the rest."""
    names = np.asarray(names).tolist()
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _of_missing_trials(study: xr.Dataset, ran: np.ndarray) -> Iterator[str]:
    counts = ran.sum(axis=2)
    if not any(study["source"].values):
        if not ran.all():
            yield f"{np.sum(~ran):,} trials have not run, and are left out."
    elif counts.any() and (fewest := counts[counts > 0].min()) < counts.max():
        yield f"The number of trials varies, from {fewest:,} to {counts.max():,}."
    if (partial := ~counts.all(axis=0)).any():
        yield f"Mean ranks leave out {_some(study.problem[partial])}: some algorithm has no trials."


def _of_values_near_the_optimum(study: xr.Dataset) -> Iterator[str]:
    f_opt = study["f_opt"].values
    errors = costs(study) - (signs(study) * f_opt)[:, None]
    if study.attrs.get("dtype") == "float32":
        rounded = [bool(resolution(study, i, errors[:, i])) for i in range(len(f_opt))]
        if any(rounded):
            yield (
                f"On {_some(study.problem[rounded])}, some errors are as small as float32's "
                "rounding, which may then decide ranks and tests. Use float64."
            )
    beaten = (errors + rounding(study) / 2 < -1e-4 * np.maximum(np.abs(f_opt), 1)[:, None]).any(
        axis=2
    )
    for row in np.flatnonzero(beaten.any(axis=1) & study["source"].values.astype(bool)):
        yield (
            f"{labels(study, 'algorithm')[row]} beats the known optimum of "
            f"{_some(study.problem[beaten[row]])}: is it the same problem, and are its points "
            "feasible?"
        )


def values(study: xr.Dataset) -> Section:
    """`summary`, with CEC problems given as errors, and the median error where plots show it."""
    study = on_grid(study)
    table, cec, f_opt = statistics.summary(study), reported_as_errors(study), study["f_opt"].values

    def for_each_row(of_problems: np.ndarray) -> np.ndarray:
        return np.repeat(of_problems, study.sizes["algorithm"])

    if np.nan_to_num(f_opt[~cec]).any():
        table["median_error"] = for_each_row(signs(study)) * (table["median"] - for_each_row(f_opt))
    if not cec.any():
        return Section("Best values", table)
    table[_VALUES] = table[_VALUES].sub(for_each_row(np.where(cec, f_opt, 0)), axis=0)
    return Section(
        "Errors" if cec.all() else "Best values, and errors for CEC problems",
        table,
        f"A CEC problem's error is its value less the optimum; below {FLOOR:g} it counts as 0.",
    )


def comparisons(study: xr.Dataset, reference: str | None = None) -> list[Section]:
    """Mean ranks and the tests against the reference. There are none for a single algorithm."""
    study = on_grid(study)
    problems, count = len(statistics.ranks(study)), study.sizes["algorithm"]
    chosen = statistics.reference_of(study, reference)
    if count < 2 or not problems:
        return []
    named = f"The reference is {chosen}" + (
        ", which has the best mean rank." * (not reference) or "."
    )
    ranking = "Ranked on each problem by the median trial; 1 is best."
    if np.isinf(costs(study)).any():
        ranking += f" {FAILURE_RULE}"
    across = []
    if problems > 1:
        across.append(
            Section(
                "Wilcoxon's signed-rank test across problems",
                statistics.signed_rank(study, chosen),
                f"{named} Problems are ranked by the difference of the medians, and r_plus sums "
                "the ranks of those where the reference is better.",
            )
        )
    if problems > 1 and count > 2:
        test = statistics.friedman(study)
        ranking += (
            f" Friedman's test gives p = {test.p_value:.3g}; the critical difference is "
            f"{test.critical_difference:.2f}."
        )
        across.append(
            Section(
                "Holm's procedure after Friedman's test",
                statistics.post_hoc(study, chosen),
                f"{named} It is the control, and a win means that it is the better one.",
            )
        )
    return [
        Section("Mean ranks", statistics.mean_ranks(study).to_frame(), ranking),
        Section(
            "Wins, ties and losses of the reference",
            statistics.win_tie_loss(study, chosen),
            f"{named} These count problems, each decided by rank-sum tests at 5% with Holm's "
            "correction.",
        ),
        *across,
    ]


def standings(study: xr.Dataset) -> list[Section]:
    """The score by the rule of the study's protocol, if it has one and anyone to rank."""
    study = on_grid(study)
    if scores.obstacle(study) or len(score := scores.competition_score(study)) < 2:
        return []
    name, counts = scores.protocol_of(study), scores.trial_counts(study)
    rule, protocol = scores.RULES[name], PROTOCOLS[name]
    table = score.to_frame()
    table["rank"] = score.rank(method="min", ascending=rule.lower_is_better).astype(int)
    remark = f"{'Lower' if rule.lower_is_better else 'Higher'} is better. {rule.meaning}"
    whole = len(SUITES[protocol.suite]) * (1 if protocol.constrained else len(protocol.budgets))
    if len(counts) < whole:
        remark += f" This covers {len(counts)} of the competition's {whole} problems."
    if counts.min() < protocol.runs:
        remark += (
            f" Its rules ask for {protocol.runs} trials, and the fewest here is {counts.min()}."
        )
    if rounding(study).any():
        remark += " Imported figures are scored as written, so their rounding can break a tie."
    return [Section(f"Score under {name}", table, remark)]


def sections(study: xr.Dataset, reference: str | None = None) -> list[Section]:
    return [values(study), *comparisons(study, reference), *standings(study)]


def settings(study: xr.Dataset) -> pd.DataFrame:
    """Each algorithm's title and options, as text."""
    study = on_grid(study)
    described = [
        f"results from {source}" if source else _options(own)
        for own, source in zip(options_used(study).values(), study["source"].values, strict=True)
    ]
    return pd.DataFrame(
        {"title": study["title"].values, "settings": described},
        index=pd.Index(labels(study, "algorithm"), name="algorithm"),
    )


def _options(options: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {_option(value)}" for key, value in options.items() if key != "name")


def _option(value: Any) -> str:
    if isinstance(value, dict) and "name" in value:
        return f"{value['name']} ({_options(value)})"
    if isinstance(value, dict):
        # The manifest holds no name for a schedule or an optimizer, only a description.
        return f"a custom {next(iter(value), 'value')}"
    return f"{value:.12g}" if isinstance(value, float) else str(value)
