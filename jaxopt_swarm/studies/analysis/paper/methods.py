"""Writing a manuscript's paragraph of methods from what the study recorded."""

import re
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from jaxopt_swarm.studies.analysis.costs import entries, manifest, reported_as_errors
from jaxopt_swarm.studies.analysis.paper import citations
from jaxopt_swarm.studies.analysis.paper.draft import Draft, listed
from jaxopt_swarm.studies.analysis.tables import latex_text
from jaxopt_swarm.studies.origins import is_moved, suite_and_number
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

_PRECISIONS = {"float32": "single precision", "float64": "double precision"}


def paragraph(draft: Draft) -> str:
    sentences = [_subject(draft), *_runs(draft), *_tests(draft)]
    # LaTeX reads a line break as a space, so none may fall within a word.
    lines = textwrap.wrap(" ".join(sentences), 100, break_long_words=False, break_on_hyphens=False)
    return draft.remarks + "\n".join(lines) + "\n"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _span(counts: Iterable[int], noun: str) -> str:
    low, high = min(counts := list(counts)), max(counts)
    return f"{low:,} to " * (low < high) + _counted(high, noun)


def _subject(draft: Draft) -> str:
    study = draft.study
    algorithms = [
        draft.name(label) + citations.cite(citations.of_algorithm(entry.get("settings", {})))
        for label, entry in entries(study, "algorithm").items()
    ]
    # A function that runs in several dimensions counts once.
    stems = (re.sub(r"_\d+d$", "", label) for label in draft.problems)
    origins = dict(zip(stems, study["origin"].values, strict=True)).values()
    suites = [suite_and_number(origin)[0] for origin in origins]
    groups = []
    for suite in dict.fromkeys(suites):
        noun, keys = citations.SUITES.get(suite or "", ("other " * any(suites) + "problem", ()))
        groups.append(_counted(suites.count(suite), noun) + citations.cite(keys))
    text = f"We {'compare' if draft.others else 'run'} {listed(algorithms)} on {listed(groups)}"
    dims = sorted(set(study["dim"].values.tolist()))
    if all(dims):
        few = listed(list(map(str, dims))) + " dimension" + "s" * (dims != [1])
        text += f", in {few if len(dims) < 5 else _span(dims, 'dimension')}"
    if moved := sum(map(is_moved, origins)):
        text += f"; {moved} of them {'is' if moved == 1 else 'are'} shifted or rotated at random"
    return text + r". Table~\ref{tab:settings} gives the settings."


def _trials(study: xr.Dataset) -> str:
    counts = (study.status != NOT_RUN).sum("trial").values
    return _span(counts[counts > 0].tolist(), "trial")


def _budget(study: xr.Dataset) -> str:
    limits = [("steps", "step"), ("max_evals", "evaluation")]
    stated = [_counted(int(study.attrs[key]), noun) for key, noun in limits if key in study.attrs]
    if "budget" in study.coords:
        dims, budgets = study["dim"].values, study["budget"].values
        each = [
            f"{evals:,} evaluations in {_span(dims[budgets == evals].tolist(), 'dimension')}"
            for evals in np.unique(budgets)
        ]
        return f"A trial had the competition's budget: {listed(each)}."
    spent = _span(study.evals.values[study.status.values != NOT_RUN].tolist(), "evaluation")
    budget = " or ".join(stated) + ", whichever ran out first" * (len(stated) > 1)
    return f"A trial had a budget of {budget}" + f", and spent {spent}" * (spent != budget) + "."


def _runs(draft: Draft) -> Iterator[str]:
    study, sources = draft.study, draft.study["source"].values.astype(bool)
    own, attrs = study.isel(algorithm=~sources), study.attrs
    if not sources.all():
        yield (
            f"{'In our own runs, each' if sources.any() else 'Each'} algorithm had {_trials(own)} "
            f"on each problem. {_budget(own)}"
        )
        yield (
            f"The random numbers of a trial are fixed by its number and the seed, {attrs['seed']}."
        )
        used = manifest(study).get("environments", [])
        systems = [
            "jaxopt\\_swarm {jaxopt_swarm}, JAX {jax} and Python {python} on {device}".format(
                **{name: latex_text(value) for name, value in {**e, "device": _device(e)}.items()}
            )
            for e in used
            if e
        ]
        yield (
            f"The runs used {_PRECISIONS[attrs['dtype']]}"
            + f", with {'; and in part '.join(dict.fromkeys(systems))}" * bool(systems)
            + "."
        )
    if sources.any():
        names = [draft.name(label) for label in study.algorithm.values[sources]]
        yield (
            f"The results of {listed(names)} were obtained separately, with "
            f"{_trials(study.isel(algorithm=sources))} on a problem."
        )
    if reported_as_errors(study).any():
        yield (
            "On the CEC functions we report the error, which is the best value found less the "
            "optimum, and count errors below $10^{-8}$ as zero."
        )
    if np.any((study.status != NOT_RUN) & ~study.feasible):
        yield "Trials that found no feasible point rank last, in order of their violation."


def _device(environment: dict[str, str]) -> str:
    """Put a stored device, such as "cpu: cpu, x86_64" or "gpu: NVIDIA A100, x86_64", in words."""
    platform, _, rest = environment["device"].partition(": ")
    kind, _, architecture = rest.rpartition(", ")
    return f"a CPU ({architecture})" if platform == "cpu" else f"a {platform.upper()} ({kind})"


def _tests(draft: Draft) -> Iterator[str]:
    if not draft.others:
        yield r"Table~\ref{tab:results} gives the results."
        return
    yield (
        f"The reference is {draft.name(draft.reference)}"
        + ", chosen after the runs for having the best mean rank" * (not draft.was_chosen)
        + "."
    )
    yield (
        "On each problem it is compared with every other algorithm by Wilcoxon's rank-sum test, "
        rf"with Holm's correction{citations.cite(['holm1979'])} over that problem's comparisons "
        r"(Tables~\ref{tab:results} and~\ref{tab:p-values})."
    )
    if draft.ranked > 1:
        yield (
            r"Across problems, the means are compared by Wilcoxon's signed-rank test "
            r"(Table~\ref{tab:signed-rank})"
            + (
                ", and their ranks by Friedman's test, followed by Holm's procedure with the "
                r"reference as control (Table~\ref{tab:holm})"
            )
            * (len(draft.others) > 1)
            + rf", after Dem\v{{s}}ar{citations.cite(['demsar2006'])}."
        )
    yield r"All these tests are at the 5\% level, and those of pairs are two-sided."
