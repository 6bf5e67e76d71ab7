"""The tables of a manuscript, cut into parts that each fit a page."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxopt_swarm.studies.analysis import overview, statistics
from jaxopt_swarm.studies.analysis.costs import reported_as_errors, rounding
from jaxopt_swarm.studies.analysis.latex import latex_text
from jaxopt_swarm.studies.analysis.options import options_used
from jaxopt_swarm.studies.analysis.pairs import Pairs, gaps_from
from jaxopt_swarm.studies.analysis.paper.draft import BY, Draft, latex_float, split_evenly
from jaxopt_swarm.studies.analysis.paper.settings import in_words
from jaxopt_swarm.studies.analysis.tables import latex_tabular

# So many characters and rows of \scriptsize fit on a page that is 17 cm wide.
_CHARACTERS, _ROWS = 135, 45
_LONGEST_NAME, _SETTINGS_ROWS = 24, 16
_SIGNS = {"win": "$+$", "tie": "$=$", "loss": "$-$"}
# A dash would look like the sign of a loss.
_ABSENT = "n/a"

Row = list[str]


def scientific(value: float, digits: int) -> str:
    """Format as 1.23E+04, with the signs in math mode so that a minus is no hyphen."""
    if not math.isfinite(value):
        return _ABSENT
    return f"{value + 0.0:.{digits - 1}E}".replace("-", "$-$").replace("+", "$+$")


def _bold(text: str, wanted: bool) -> str:
    return rf"{{\bfseries\boldmath {text}}}" if wanted else text


def _wrapped(name: str, width: int, side: str) -> str:
    lines = list(map(latex_text, textwrap.wrap(name, width, break_long_words=False)))
    if len(lines) < 2:
        return "".join(lines)
    edge = "t" if side == "l" else "b"
    return rf"\begin{{tabular}}[{edge}]{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _tabular(columns: str, *blocks: Iterable[Row]) -> str:
    """A table in small type, which shrinks further if it is wider than the line."""
    return (
        "\\scriptsize\\setlength{\\tabcolsep}{4pt}\\renewcommand{\\arraystretch}{1.15}\n"
        "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%\n"
        f"{latex_tabular(columns, *blocks)}}}"
    )


def _grid(
    draft: Draft,
    label: str,
    caption: str,
    cell: Callable[[str, str], str],
    width: int,
    repeated: list[str],
    foot: Mapping[str, Mapping[str, str]],
) -> str:
    """A table with a row for each problem and a column for each algorithm, split to fit pages.

    `width` is that of a cell, in characters. The `repeated` algorithms appear in every part, and
    the rows of `foot` follow the last problem.
    """
    longest = max(map(len, draft.problems.values()))
    room = _CHARACTERS - min(longest, _LONGEST_NAME)
    across = split_evenly(draft.others, max(room // width - len(repeated), 1))
    down = split_evenly(list(draft.problems), _ROWS // math.ceil(max(longest, 1) / _LONGEST_NAME))
    parts = []
    for part, (others, problems) in enumerate(itertools.product(across, down)):
        shown = repeated + others
        names = [_wrapped(draft.algorithms[algorithm], width - 2, "c") for algorithm in shown]
        head = ["Problem", *(rf"\multicolumn{{1}}{{c}}{{{name}}}" for name in names)]
        body = [
            [_wrapped(draft.problems[p], _LONGEST_NAME, "l"), *(cell(p, a) for a in shown)]
            for p in problems
        ]
        totals = [
            [title, *(rf"\multicolumn{{1}}{{c}}{{{cells.get(a, '')}}}" for a in shown)]
            for title, cells in foot.items()
            if problems is down[-1]
        ]
        table = _tabular("l" + "r" * len(shown), [head], body, totals)
        parts.append(latex_float("table*", label, caption, table, part, len(across) * len(down)))
    return "\n".join(parts)


def _leaders(draft: Draft) -> set[tuple[str, str]]:
    """Pairs of a problem and an algorithm whose mean no other mean beats."""
    levels, problems = Pairs(draft.study).levels(BY), np.array(list(draft.problems), object)
    return {
        (problem, algorithm)
        for row, algorithm in enumerate(draft.algorithms if draft.others else [])
        for problem in problems[~(gaps_from(row, levels) < 0).any(axis=0)]
    }


def results(draft: Draft) -> str:
    """The table of means and deviations, with the best in bold, the tests' signs, and totals."""
    study, summary, leaders = draft.study, overview.values(draft.study).table, _leaders(draft)
    outcomes = statistics.compare(study, draft.reference)["outcome"].to_dict()
    failures = (summary["trials"] * (1 - summary["feasible"])).fillna(0).round().astype(int)

    def cell(problem: str, algorithm: str) -> str:
        row, failed = summary.loc[problem, algorithm], failures[problem, algorithm]
        text = "all failed" if failed else _ABSENT
        if failed < row["trials"]:
            mean, deviation = (scientific(row[name], draft.digits) for name in ("mean", "std"))
            text = mean + rf"\,$\pm$\,{deviation}" * (deviation != _ABSENT)
            text = rf"\textsuperscript{{({failed})}}" * bool(failed) + _bold(
                text, (problem, algorithm) in leaders
            )
        if algorithm == draft.reference:
            return text
        return f"{text} " + _SIGNS.get(outcomes.get((problem, algorithm)), r"\phantom{$+$}")

    foot = {}
    if draft.others:
        counts = statistics.win_tie_loss(study, draft.reference).droplevel(0)
        foot["/".join(_SIGNS.values())] = {
            name: "/".join(map(str, row)) for name, row in counts.iterrows()
        }
        means = statistics.mean_ranks(study, by=BY)
        foot["Mean rank"] = {n: _bold(f"{m:.2f}", m == means.min()) for n, m in means.items()}
    caption = " ".join(_results_caption(draft, failures.any()))
    return _grid(
        draft, "tab:results", caption, cell, 2 * draft.digits + 18, [draft.reference], foot
    )


def _results_caption(draft: Draft, has_failures: bool) -> Iterator[str]:
    study, what = draft.study, "values"
    if reported_as_errors(study).all() or study.attrs.get("best_f") == "errors":
        what = "errors"
    elif draft.error_problems:
        what += f" (errors for the {draft.error_problems})"
    yield rf"Mean $\pm$ standard deviation of the final {what}."
    if study["maximize"].any():
        yield f"Maximised: {draft.problem_names(study.problem.values[study['maximize'].values])}."
    if has_failures:
        yield "A superscript counts failed trials, which the mean and deviation leave out."
    if not draft.others:
        return
    yield "Each problem's best mean among all the algorithms is bold, as is the best mean rank."
    yield "Means are compared before they are rounded for this table" + (
        ", but at the precision of any results obtained separately." * bool(rounding(study).any())
        or "."
    )
    yield (
        f"The reference, {draft.name(draft.reference)}, is significantly better ($+$), not "
        "significantly different ($=$) or significantly worse ($-$) by the rank-sum test at "
        r"5\% with Holm's correction."
    )
    if has_failures:
        yield "Where a trial failed, ranks follow the direction of that test, not the means."
    if draft.common_problems:
        yield f"Mean ranks cover {draft.common_problems}."


def p_values(draft: Draft) -> str:
    if not draft.others:
        return ""
    tests = statistics.compare(draft.study, draft.reference)

    def cell(problem: str, algorithm: str) -> str:
        if (problem, algorithm) not in tests.index:
            return _ABSENT
        p_holm, outcome = tests.loc[(problem, algorithm), ["p_holm", "outcome"]]
        return f"{_bold(scientific(p_holm, 3), outcome != 'tie')} {_SIGNS[outcome]}"

    caption = (
        f"$p$-values of two-sided rank-sum tests against the reference, "
        f"{draft.name(draft.reference)}, with Holm's correction over the comparisons on each "
        "problem. Those below 0.05 are bold; $+$ then means that the reference is better, and $-$ "
        "that it is worse."
    )
    return _grid(draft, "tab:p-values", caption, cell, 14, [], {})


def across_problems(draft: Draft) -> str:
    """The tables of the signed-rank test, and of Holm's procedure after Friedman's test."""
    if not draft.others or draft.ranked < 2:
        return ""
    study, reference = draft.study, draft.name(draft.reference)
    text = _tests(
        draft,
        "tab:signed-rank",
        f"Wilcoxon's signed-rank test of the reference, {reference}, against each algorithm, over "
        "the $n$ problems where both have results and one is better. These are ranked by the "
        "difference of the means. $R^+$ sums the ranks of those where the reference is better, and "
        "$+$ means that it is significantly so after Holm's correction.",
        statistics.signed_rank(study, draft.reference, by=BY),
        {"problems": ("$n$", 0), "r_plus": ("$R^+$", 1), "r_minus": ("$R^-$", 1)},
    )
    if len(draft.others) < 2:
        return text
    overall = statistics.friedman(study, by=BY)
    own = statistics.mean_ranks(study, by=BY)[draft.reference]
    return text + _tests(
        draft,
        "tab:holm",
        rf"Holm's procedure after Friedman's test ($\chi^2 = {overall.statistic:.2f}$, $p$ = "
        f"{scientific(overall.p_value, 3)}, {draft.ranked} problems). The control is the reference,"
        f" {reference}, with mean rank {own:.2f}; $+$ means that it is significantly better."
        + " Friedman's test finds no difference, so no pair is declared different."
        * (overall.p_value >= 0.05),
        statistics.post_hoc(study, draft.reference, by=BY),
        {"mean_rank": ("Mean rank", 2), "z": ("$z$", 2)},
    )


def _tests(
    draft: Draft,
    label: str,
    caption: str,
    tests: pd.DataFrame,
    columns: Mapping[str, tuple[str, int]],
) -> str:
    """`columns` gives the heading and the decimals of each statistic."""
    head = ["Algorithm", *(heading for heading, _ in columns.values()), "$p$", "Holm's $p$", ""]
    body = [
        [
            _wrapped(draft.algorithms[algorithm], _LONGEST_NAME, "l"),
            *(f"${row[name]:.{decimals}f}$" for name, (_, decimals) in columns.items()),
            scientific(row["p_value"], 3),
            _bold(scientific(row["p_holm"], 3), row["outcome"] != "tie"),
            _SIGNS[row["outcome"]],
        ]
        for (_, algorithm), row in tests.iterrows()
    ]
    return _long("table", label, caption, "l" + "r" * len(head[1:]), head, body, _ROWS)


def competition_score(draft: Draft) -> str:
    """The standings by the rule of the study's protocol, if it has one and anyone to rank."""
    for title, table, remark in overview.standings(draft.study):
        decimals = 4 if table["score"].max() <= 1 else 2
        body = [
            [
                _wrapped(draft.algorithms.get(label, f"{label} (entry)"), _LONGEST_NAME, "l"),
                _bold(f"{score:.{decimals}f}", rank == 1),
                str(rank),
            ]
            for label, score, rank in table.itertuples()
        ]
        head, caption = ["Algorithm", "Score", "Rank"], latex_text(f"{title}. {remark}")
        return _long("table", "tab:score", caption, "lrr", head, body, _ROWS)
    return ""


def settings(draft: Draft) -> str:
    """The table of the algorithms that ran here. Nothing is known of the others' settings."""

    def paragraph(text: str, share: float) -> str:
        latex = latex_text(text).replace(" = ", "~=~")
        return rf"\parbox[t]{{{share}\linewidth}}{{\raggedright\strut {latex}\strut}}"

    own = draft.study.isel(algorithm=draft.study["source"].values == "")
    body = [
        [
            paragraph(draft.algorithms[label], 0.15),
            paragraph(title, 0.2),
            paragraph(in_words(options), 0.58),
        ]
        for (label, options), title in zip(
            options_used(own).items(), own["title"].values, strict=True
        )
    ]
    head, caption = (
        ["Algorithm", "Method", "Settings"],
        "The algorithms that we ran, and their settings.",
    )
    return _long("table*", "tab:settings", caption, "lll", head, body, _SETTINGS_ROWS) * bool(body)


def _long(
    kind: str, label: str, caption: str, columns: str, head: Row, body: list[Row], most: int
) -> str:
    parts = split_evenly(body, most)
    return "".join(
        latex_float(kind, label, caption, _tabular(columns, [head], rows), part, len(parts))
        for part, rows in enumerate(parts)
    )
