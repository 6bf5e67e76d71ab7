"""What the parts of a manuscript share: the study, the printed names, and the reference."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.studies.analysis import overview, statistics
from jaxopt_swarm.studies.analysis.costs import (
    entries,
    labels,
    marked_labels,
    on_grid,
    reported_as_errors,
)
from jaxopt_swarm.studies.analysis.latex import latex_text
from jaxopt_swarm.studies.analysis.paper.settings import label_in_words
from jaxopt_swarm.studies.origins import is_cec, suite_and_number
from jaxopt_swarm.studies.storage.dataset import NOT_RUN

SIGNATURE = "jaxopt-swarm report --paper"
# Papers print means, so their ranks and tests use means too.
BY = "mean"
# An algorithm that is not listed here is printed as its name in capitals.
_PRINTED_NAMES = {
    "cmaes": "CMA-ES",
    "jso": "jSO",
    "krill_herd": "KH",
    "lshade": "L-SHADE",
    "lsrtde": "L-SRTDE",
    "random_search": "Random search",
    "rdex": "RDEx",
    "sep_cmaes": "sep-CMA-ES",
    "sparrow": "Sparrow Search",
    "spring_search": "Spring Search",
    "spring_search_literal": "Spring Search (as printed)",
}


class Draft(NamedTuple):
    study: xr.Dataset
    algorithms: dict[str, str]  # from labels to names in print, with the reference first
    problems: dict[str, str]
    reference: str
    was_chosen: bool  # whether the user named the reference
    ranked: int  # the number of problems that every algorithm has run
    digits: int

    @classmethod
    def of(cls, study: xr.Dataset, reference: str | None, digits: int) -> Self:
        study = on_grid(study)
        ranked = len(statistics.ranks(study))
        if not ranked:
            idle = (study.status == NOT_RUN).all("trial").sum("problem").idxmax().item()
            raise ValueError(
                f"No problem has trials of every algorithm, and {idle} lacks the most: finish the "
                "study, or leave that algorithm out."
            )
        first = statistics.reference_of(study, reference, BY)
        order = np.argsort(np.array(labels(study, "algorithm")) != first, kind="stable")
        study = study.isel(algorithm=order)
        algorithms = _distinct(labels(study, "algorithm"), _algorithm_names(study))
        problems = _distinct(labels(study, "problem"), _problem_names(study))
        return cls(study, algorithms, problems, first, reference is not None, ranked, digits)

    def name(self, label: str) -> str:
        """An algorithm's name, as LaTeX."""
        return latex_text(self.algorithms[label])

    @property
    def others(self) -> list[str]:
        return list(self.algorithms)[1:]

    def problem_names(self, chosen: Iterable[str]) -> str:
        """A list of problems, as LaTeX."""
        return listed([latex_text(self.problems[label]) for label in chosen])

    @property
    def error_problems(self) -> str:
        """Words for the problems that are reported as errors; empty if there are none."""
        origins = self.study["origin"].values[reported_as_errors(self.study)]
        years = sorted({str(suite_and_number(origin)[0])[-4:] for origin in origins})
        return f"CEC {listed(years)} functions" * bool(years)

    @property
    def common_problems(self) -> str:
        """Words for the problems that ranks cover; empty if they cover all."""
        partial = self.ranked < len(self.problems)
        return f"the {counted(self.ranked, 'problem')} that every algorithm has run" * partial

    @property
    def remarks(self) -> str:
        """The study's cautions, as comments for the author."""
        return "".join(f"% {latex_text(note)}\n" for note in overview.cautions(self.study))


def _distinct(known: list[str], names: list[str]) -> dict[str, str]:
    pairs = zip(known, names, strict=True)
    return {label: name if names.count(name) == 1 else label for label, name in pairs}


def _algorithm_names(study: xr.Dataset) -> list[str]:
    """The usual abbreviations, such as L-SHADE. A label that the user chose stays as it is."""
    names = []
    for entry, label in zip(
        entries(study, "algorithm").values(), marked_labels(study), strict=True
    ):
        name = entry.get("settings", {}).get("name")
        if name and re.match(rf"{re.escape(name)}($| ?\()", label):
            options = re.sub(r"^\(", " (", label.removeprefix(name))
            printed = _PRINTED_NAMES.get(name, name.upper()) if name in registry.ENTRIES else name
            label = printed + label_in_words(options)
        names.append(label)
    return names


def _problem_names(study: xr.Dataset) -> list[str]:
    """If all the problems are from one CEC suite, they are printed as F1, F3 and so on."""
    known, origins = labels(study, "problem"), study["origin"].values
    if len({suite_and_number(origin)[0] for origin in origins}) > 1 or not is_cec(origins[0]):
        return known
    short = (re.sub(r"^cec\d+_f(\d+)", r"F\1", label) for label in known)
    ending = r" (\2-D)" * bool(np.ptp(study["dim"].values))
    return [re.sub(r"^(F\d+)_(\d+)d$", r"\1" + ending, name) for name in short]


def split_evenly(items: Sequence[Any], most: int) -> list[list[Any]]:
    """Split into as few parts of at most `most` items as possible, of nearly equal length."""
    count = max(-(-len(items) // most), 1)
    return [[items[i] for i in part] for part in np.array_split(np.arange(len(items)), count)]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def latex_float(
    kind: str, label: str, caption: str, body: str, part: int = 0, parts: int = 1
) -> str:
    """A LaTeX table or figure environment. Parts after the first get a number in their label."""
    if parts > 1:
        caption += f" Part {part + 1} of {parts}."
    heading = rf"\caption{{{caption}}}\label{{{label}{f'-{part + 1}' * (part > 0)}}}"
    inside = [heading, r"\medskip", body] if kind.startswith("table") else [body, heading]
    lines = [rf"\begin{{{kind}}}[tp]", r"\centering", *inside, rf"\end{{{kind}}}"]
    # LaTeX fails when too many floats wait for a place, and \clearpage places them.
    return "\n".join(lines + [r"\clearpage"] * (part % 16 == 15)) + "\n"
