"""Writing a manuscript's methods from what the study recorded."""

import collections
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxopt_swarm.core.search.noise import RESERVED_SHARE
from jaxopt_swarm.studies.analysis.costs import (
    costs,
    entries,
    manifest,
    noisy_problems,
    reported_as_errors,
    rounding,
    spending_ratio,
)
from jaxopt_swarm.studies.analysis.latex import latex_text
from jaxopt_swarm.studies.analysis.options import options_used
from jaxopt_swarm.studies.analysis.pairs import FAILURE_RULE
from jaxopt_swarm.studies.analysis.paper import citations
from jaxopt_swarm.studies.analysis.paper.draft import Draft, counted, listed
from jaxopt_swarm.studies.analysis.paper.settings import number
from jaxopt_swarm.studies.origins import is_moved, suite_and_number
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

_PRECISIONS = {"float32": "single precision", "float64": "double precision"}


def paragraph(draft: Draft, tables: str) -> str:
    """`tables` is the LaTeX of all the tables, so that each part of one can be cited."""
    runs = [_subject(draft), *_own_runs(draft, tables), *_other_runs(draft)]
    analysis = [*_what_is_reported(draft), *_tests(draft, tables)]
    if r"\label{tab:score}" in tables:
        analysis.append(f"The competition's own score is in {_cited(tables, 'score')}.")
    # LaTeX reads a line break as a space, so none may fall within a word.
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    return draft.remarks + "\n\n".join(wrapper.fill(" ".join(s)) for s in (runs, analysis)) + "\n"


def _cited(tables: str, *names: str) -> str:
    """A reference to these tables, which must follow one another, with all their parts."""
    found = re.findall(rf"\\label\{{(tab:(?:{'|'.join(names)})(?:-\d+)?)\}}", tables)
    first, *rest = (rf"\ref{{{label}}}" for label in found)
    return f"Tables~{first} {'to' if rest[1:] else 'and'}~{rest[-1]}" if rest else f"Table~{first}"


def _span(counts: Iterable[int], noun: str) -> str:
    low, high = min(counts := list(counts)), max(counts)
    return f"{low:,} to " * (low < high) + counted(high, noun)


def _subject(draft: Draft) -> str:
    study = draft.study
    algorithms = [
        draft.name(label) + citations.cite(citations.of_algorithm(entry.get("settings", {})))
        for label, entry in entries(study, "algorithm").items()
    ]
    # A function that runs in several dimensions counts once.
    origins = dict(zip(_stems(draft), study["origin"].values, strict=True)).values()
    suites = [suite_and_number(origin)[0] for origin in origins]
    groups = []
    for suite in dict.fromkeys(suites):
        noun, keys = citations.SUITES.get(suite or "", ("other " * any(suites) + "problem", ()))
        groups.append(counted(suites.count(suite), noun) + citations.cite(keys))
    text = f"We {'compare' if draft.others else 'run'} {listed(algorithms)} on {listed(groups)}"
    dims = sorted(set(study["dim"].values.tolist()))
    if all(dims):
        few = listed(list(map(str, dims))) + " dimension" + "s" * (dims != [1])
        text += f", in {few if len(dims) < 5 else _span(dims, 'dimension')}"
    if moved := sum(map(is_moved, origins)):
        text += f"; {moved} of them {'is' if moved == 1 else 'are'} shifted or rotated at random"
    return text + "."


def _trials(study: xr.Dataset) -> str:
    counts = (study.status != NOT_RUN).sum("trial").values
    return _span(counts[counts > 0].tolist(), "trial")


def _budget(study: xr.Dataset) -> str:
    limits = [("steps", "step"), ("max_evals", "evaluation")]
    stated = [counted(int(study.attrs[key]), noun) for key, noun in limits if key in study.attrs]
    if "budget" in study.coords:
        dims = study["dim"].values
        budgets = np.broadcast_to(study["budget"].values, dims.shape)
        each = [
            f"{evals:,} evaluations in {_span(dims[budgets == evals].tolist(), 'dimension')}"
            for evals in np.unique(budgets)
        ]
        early = ", and stopped early once its error counted as zero" * bool(
            reported_as_errors(study).any()
        )
        return f"A trial had the competition's budget of {listed(each)}{early}."
    spent = _span(study.evals.values[study.status.values != NOT_RUN].tolist(), "evaluation")
    budget = " or ".join(stated) + ", whichever ran out first" * (len(stated) > 1)
    return f"A trial had a budget of {budget}" + f", and spent {spent}" * (spent != budget) + "."


def _own_runs(draft: Draft, tables: str) -> Iterator[str]:
    imported = draft.study["source"].values != ""
    if imported.all():
        return
    own, attrs = draft.study.isel(algorithm=~imported), draft.study.attrs
    whole = (own.status != NOT_RUN).any("trial").all()
    yield (
        f"{'In our own runs, each' if imported.any() else 'Each'} algorithm had {_trials(own)} on "
        f"each problem{'' if whole else ' that it ran'}, with the settings in "
        f"{_cited(tables, 'settings')}. {_budget(own)}"
    )
    yield f"The trial's number and the seed, {attrs['seed']}, fix an algorithm's random numbers."
    systems = [
        "jaxopt\\_swarm {jaxopt_swarm}, JAX {jax} and Python {python} on {device}".format(
            **{name: latex_text(value) for name, value in {**e, "device": _device(e)}.items()}
        )
        for e in manifest(own).get("environments", [])
        if e
    ]
    yield (
        f"The runs used {_PRECISIONS[attrs['dtype']]}"
        + f", with {'; and in part '.join(dict.fromkeys(systems))}" * bool(systems)
        + "."
    )
    problems = [entry.get("settings", {}) for entry in entries(own, "problem").values()]
    if tolerances := sorted({problem.get("eq_tol") for problem in problems} - {None}):
        within = " or ".join(latex_text(number(tolerance)) for tolerance in tolerances)
        yield f"An equality counts as met within {within}{', by problem' * (len(tolerances) > 1)}."
    if any(map(_repairs, options_used(own).values())):
        yield (
            "Where the settings have a gradient repair, it uses the constraints' derivatives to "
            "move infeasible points, and the points that it tries count as evaluations."
        )
    measured, lucky = noisy_problems(own)
    if measured:
        yield (
            f"Our result on the noisy {draft.problem_names(measured)} is the mean of fresh "
            f"evaluations at a trial's chosen point; about {100 * RESERVED_SHARE:g}\\% of the "
            "budget is kept for choosing and measuring it."
        )
    if lucky:
        yield (
            f"Our result on the noisy {draft.problem_names(lucky)} is the best single evaluation, "
            "which tends to be better than that point's mean."
        )


def _repairs(options: dict[str, Any]) -> bool:
    inner = (value for value in options.values() if isinstance(value, dict))
    return bool(options.get("gradient_repair")) or any(map(_repairs, inner))


def _other_runs(draft: Draft) -> Iterator[str]:
    """Results that were imported, and whatever else makes the comparison uneven."""
    study, alike = draft.study, collections.defaultdict(list)
    for label in study.algorithm.values[study["source"].values != ""]:
        theirs = study.sel(algorithm=[label])
        evals = theirs.evals.values[theirs.status.values != NOT_RUN]
        spent = _span(evals.tolist(), "evaluation") if evals.all() else "an unrecorded budget"
        alike[f"{_trials(theirs)} on a problem, each with {spent}"].append(draft.name(label))
    for facts, names in alike.items():
        yield f"The results of {listed(names)} were obtained separately, from {facts}."
    if ratio := spending_ratio(study):
        yield (
            "The algorithms did not spend equal numbers of evaluations: on the same problem, their "
            f"averages differ by a factor of up to {ratio:.1f}."
        )
    covered = (study.status != NOT_RUN).any("trial").sum("problem").values
    total = len(draft.problems)
    for count in np.unique(covered[covered < total]):
        names = [draft.name(label) for label in study.algorithm.values[covered == count]]
        yield (
            f"{listed(names)} {'have' if names[1:] else 'has'} results on only {count} of the "
            f"{total} problems{', counting each dimension apart' * _has_repeats(draft)}."
        )


def _has_repeats(draft: Draft) -> bool:
    return len(set(_stems(draft))) < len(draft.problems)


def _stems(draft: Draft) -> list[str]:
    return [re.sub(r"_\d+d$", "", label) for label in draft.problems]


def _what_is_reported(draft: Draft) -> Iterator[str]:
    if draft.error_problems:
        yield (
            f"On the {draft.error_problems} we report the error, which is the best value found "
            "less the optimum, and count errors below $10^{-8}$ as zero."
        )
    if np.isinf(costs(draft.study)).any():
        yield (
            "A trial fails if it finds no feasible point with a finite value. Means leave such "
            "trials out. In tests they follow all others, in order of their violation, and those "
            f"with no finite value come last. {FAILURE_RULE * bool(draft.others)}"
        )
    if draft.others and rounding(draft.study).any():
        yield (
            "Results obtained separately are compared at the precision to which they were given: "
            "a value that would round to one of them ties with it."
        )


def _device(environment: dict[str, str]) -> str:
    """Put a stored device, such as "cpu: cpu, x86_64" or "gpu: NVIDIA A100, x86_64", in words."""
    platform, _, rest = environment["device"].partition(": ")
    kind, _, architecture = rest.rpartition(", ")
    return f"a CPU ({architecture})" if platform == "cpu" else f"a {platform.upper()} ({kind})"


def _tests(draft: Draft, tables: str) -> Iterator[str]:
    if not draft.others:
        yield f"The results are in {_cited(tables, 'results')}."
        return
    yield (
        f"The reference is {draft.name(draft.reference)}"
        + ", chosen after the runs because no other has a better mean rank" * (not draft.was_chosen)
        + "."
    )
    scope = "On each problem it is compared with every other algorithm"
    if draft.common_problems:
        scope = "It is compared with each other algorithm, on the problems that both have run,"
    yield (
        f"{scope} by Wilcoxon's rank-sum test, with Holm's correction"
        f"{citations.cite(['holm1979'])} over one problem's comparisons "
        f"({_cited(tables, 'results', 'p-values')})."
    )
    if draft.ranked > 1:
        yield (
            rf"Across problems we follow Dem\v{{s}}ar{citations.cite(['demsar2006'])}, and apply "
            f"Wilcoxon's signed-rank test to the means ({_cited(tables, 'signed-rank')})."
        )
    if draft.ranked > 1 and len(draft.others) > 1:
        yield (
            f"The ranks{f' on {draft.common_problems}' * bool(draft.common_problems)} are compared "
            "by Friedman's test, followed by Holm's procedure with the reference as control "
            f"({_cited(tables, 'holm')})."
        )
    yield r"All these tests are at the 5\% level, and those of pairs are two-sided."
