"""Which entries of references.bib belong to each algorithm and suite."""

import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

ALGORITHMS = {
    "aoa": ["abualigah2021"],
    "bbo": ["simon2008"],
    "bso": ["wang2018"],
    "clssa": ["tang2021"],
    "cmaes": ["hansen2016", "auger2005"],
    "de": ["storn1997"],
    "eo": ["faramarzi2020"],
    "fpa": ["yang2012"],
    "ga": ["rashedi2009"],
    "gabsa": ["kleingeld2021"],
    "gsa": ["rashedi2009"],
    "gwo": ["mirjalili2014"],
    "hho": ["heidari2019"],
    "jso": ["brest2017"],
    "krill_herd": ["gandomi2012", "gandomi2013"],
    "lshade": ["tanabe2014"],
    "lsrtde": ["stanovov2024"],
    "mfo": ["mirjalili2015"],
    "mvo": ["mirjalili2016mvo"],
    "pso": ["kennedy1995", "shi1998"],
    "random_search": ["brooks1958"],
    "rdex": ["tao2026"],
    "sass": ["kumar2020sass"],
    "sca": ["mirjalili2016sca"],
    "sep_cmaes": ["ros2008"],
    "sfa": ["zhang2023"],
    "sparrow": ["xue2020"],
    "spring_search": ["dehghani2017"],
    "spring_search_literal": ["dehghani2017"],
    "spso": ["clerc2012"],
    "woa": ["mirjalili2016woa"],
}
# The noun for a suite's problems, and its sources. The engineering designs have no single source.
SUITES: dict[str, tuple[str, Sequence[str]]] = {
    "bbob": ("BBOB function", ["hansen2009"]),
    "cec2017": ("CEC 2017 function", ["awad2016"]),
    "cec2020rw": ("CEC 2020 real-world problem", ["kumar2020suite"]),
    "cec2022": ("CEC 2022 function", ["kumar2021"]),
    "classical": ("classical test function", ["yao1999"]),
    "engineering": ("engineering design", []),
}


def of_algorithm(settings: Mapping[str, Any]) -> list[str]:
    """The keys to cite, given stored settings. A wrapper like `Polished` cites what it wraps."""
    inner = [value for value in settings.values() if isinstance(value, Mapping)]
    own = ALGORITHMS.get(settings.get("name", ""), [])
    return own + [key for wrapped in inner for key in of_algorithm(wrapped)]


def cite(keys: Sequence[str]) -> str:
    return rf"~\cite{{{','.join(keys)}}}" if keys else ""


def known_entries() -> dict[str, str]:
    text = resources.files(__package__).joinpath("references.bib").read_text("utf-8")
    return {entry[1]: entry[0] for entry in re.finditer(r"(?ms)^@\w+\{(\w+),.*?^\}\n", text)}


def bibliography(text: str) -> str:
    """The BibTeX entries that a LaTeX text cites."""
    cited = [key for keys in re.findall(r"\\cite\{(.*?)\}", text) for key in keys.split(",")]
    entries = known_entries()
    return "".join(f"\n{entries[key]}" for key in dict.fromkeys(cited))
