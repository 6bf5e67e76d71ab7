"""Importing trials that ran elsewhere from a CSV file or a workbook."""

import itertools
import statistics
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.drivers.result import Status
from jaxopt_swarm.problems.registry import SUITES
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.analysis.costs import GRID, labels, on_grid
from jaxopt_swarm.studies.analysis.reading.layouts import read_sheet
from jaxopt_swarm.studies.analysis.reading.precision import last_digits
from jaxopt_swarm.studies.analysis.reading.sheet import Sheet, normalized
from jaxopt_swarm.studies.analysis.tables import from_csv_cell
from jaxopt_swarm.studies.origins import is_cec, is_moved, suite_and_number
from jaxopt_swarm.studies.storage import dataset

_ROUNDING = dataset.Variable(
    None, None, 0.0, "the unit of an imported figure's last digit; 0 if exact"
)
_VARIABLES = {
    **dataset.OF_CONSTRAINED_PROTOCOLS,
    **dataset.OF_PROTOCOLS,
    **dataset.VARIABLES,
    "rounding": _ROUNDING,
}
_COUNTS = ["evals", "evals_to_target", "dim"]
_NUMBERS = ["best_f", "best_f_error", "violation", "status", "f_opt", "rounding", *_COUNTS]
# The optional columns that describe a problem, with their defaults.
_PROBLEM_COLUMNS = {"dim": 0, "f_opt": np.nan, "maximize": False, "centred": False, "origin": ""}


def from_csv(
    path: PathLike,
    *,
    beside: xr.Dataset | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    errors: bool = False,
) -> xr.Dataset:
    """A study's Dataset, from a CSV file or an Excel workbook with a row for each trial.

    The columns are algorithm, problem, trial and best_f; or algorithm, trial and one for each
    problem. A column `error`, the distance from the optimum, may stand in for `best_f`. The other
    columns that `to_csv` writes are read if they are there. Without them, problems are minimised
    and every finite value counts as feasible. The score of cec2022 needs the column
    `evals_to_target`, for the trials that reached an error of 1e-8.

    Args:
        path: the file. Its delimiter, decimal mark and header line are found from its contents.
        beside: a study to add these algorithms to. Problems are matched with its own by name.
        encoding: by default UTF-8, or what a byte-order mark says, or else cp1252 with a warning.
        decimal: "." or ","; needed only if every number could be read either way.
        errors: whether columns that are named after problems hold errors, not values.
    """
    sheet = read_sheet(Path(path).expanduser(), encoding, errors)
    rows, are_errors = _rows(sheet, decimal), "error" in sheet
    if beside is not None:
        beside = on_grid(beside)
        if beside.attrs.get("best_f") == "errors" and not are_errors:
            raise ValueError(
                f"{sheet.path} gives best_f, and the results before it are errors from optima that "
                "are not stated. Give errors in both, or a column f_opt in the first."
            )
        rows = _on_problems_of(beside, rows, sheet)
    if are_errors:
        rows = _as_values(rows, sheet, optimum_needed=beside is not None)
    _refuse_errors_as_values(rows, sheet)
    imported = _dataset(rows, sheet)
    if are_errors and "f_opt" not in sheet:
        imported.attrs["best_f"] = "errors"
    return imported if beside is None else _joined(beside, imported)


def _rows(sheet: Sheet, decimal: str | None) -> pd.DataFrame:
    """The file's rows, checked. Optional columns that it lacks are not added."""
    variables = list(itertools.takewhile(sheet.__contains__, map("x{}".format, itertools.count())))
    for name in GRID:
        named = pd.Series(sheet.text(name)) != ""
        _require(sheet, named, f"{name} is empty. Fill it in, or drop the row if it is no trial.")
    numerals = sheet.numerals([*_NUMBERS, *variables], _COUNTS, decimal)
    rows = pd.DataFrame({name: list(map(float, cells)) for name, cells in numerals.items()})
    for name in (*GRID, "origin", "title"):
        if name in sheet:
            rows[name] = [unicodedata.normalize("NFC", from_csv_cell(c)) for c in sheet.text(name)]
    for name in ("feasible", "maximize", "centred"):
        if name in sheet:
            rows[name] = sheet.booleans(name)
    if "status" not in rows:
        given = pd.Series(sheet.text("best_f")) != ""
        _require(sheet, given, "it has no value. Write NaN for a failed trial, or drop the row.")
    for name in rows.columns.intersection(_COUNTS):
        rows[name] = rows[name].fillna(0)
        whole = rows[name].between(0, 2**53) & (rows[name].round() == rows[name])
        _require(sheet, whole, f"{name} must be a whole number, 0 or more.")
        rows[name] = rows[name].astype(np.int64)
    rows = _with_outcomes(_with_distinct_labels(rows, sheet))
    if "rounding" in rows:
        rows["rounding"] = rows["rounding"].fillna(0)
        _require(sheet, rows["rounding"].between(0, np.inf, "left"), "rounding must be 0 or more.")
    elif "dtype" not in sheet:  # which marks a file of `to_csv`, with every digit
        rows["rounding"] = last_digits(numerals["best_f"], rows["algorithm"], rows["problem"])
    return rows


def _require(sheet: Sheet, holds: pd.Series, message: str) -> None:
    if not holds.all():
        raise sheet.error(holds.idxmin(), message)


def _with_distinct_labels(rows: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Merge names that differ only in case or spacing, unless their trial numbers would clash."""
    key = [*GRID, *rows.columns.intersection(["dim"])]
    digits = rows["trial"].str.normalize("NFKC").str.replace(r"[.,]0{0,2}$", "", regex=True)
    if digits.str.fullmatch("[0-9]{1,18}").all():
        rows["trial"] = digits.astype(np.int64)
    if (repeats := rows.duplicated(key)).any():
        algorithm, problem, trial = rows.loc[repeats.idxmax(), list(GRID)]
        raise sheet.error(
            repeats.idxmax(),
            f"trial {trial} of {algorithm} on {problem} is there twice. Number the trials apart, "
            "or tell the problems apart by a column dim.",
        )
    for axis in GRID[:2]:
        plain = rows[axis].str.normalize("NFKC").str.casefold().str.rstrip(".").str.split()
        spellings = rows[axis].groupby(plain.str.join(" "))
        merged = rows.assign(**{axis: spellings.transform(statistics.mode)})
        rows = rows if merged.duplicated(key).any() else merged
    if "dim" in rows:
        several = rows.groupby("problem")["dim"].transform("nunique") > 1
        rows.loc[several, "problem"] += "_" + rows["dim"].astype(str) + "d"
    for name in rows.columns.intersection(list(_PROBLEM_COLUMNS)):
        # These may be given in one row of a problem, and left empty in its other rows.
        first = rows.groupby("problem")[name].transform("first")
        agrees = rows[name].isna() | (rows[name] == first)
        _require(sheet, agrees, f"{name} differs from that of an earlier row of this problem.")
        rows[name] = first
    return rows


def _with_outcomes(rows: pd.DataFrame) -> pd.DataFrame:
    finite = np.isfinite(rows["best_f"])
    stated = rows.get("status", pd.Series(np.nan, rows.index))
    if "feasible" not in rows:
        violated = rows["violation"] > 0 if "violation" in rows else False
        rows["feasible"] = ~(violated | (stated == Status.INFEASIBLE))
    rows["feasible"] &= finite
    if "violation" not in rows:
        rows["violation"] = np.nan
    rows["violation"] = rows["violation"].fillna(rows["feasible"].map({True: 0, False: np.inf}))
    reached = np.where(stated == Status.TARGET_REACHED, Status.TARGET_REACHED, Status.FINISHED)
    failure = np.where(finite, Status.INFEASIBLE, Status.NO_FINITE_VALUE)
    return rows.assign(status=np.where(rows["feasible"], reached, failure).astype(np.int8))


def _on_problems_of(study: xr.Dataset, rows: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Keep the rows whose problems the study has, and give them its labels and descriptions."""
    known = pd.DataFrame(
        {name: study[name].values for name in _PROBLEM_COLUMNS}, labels(study, "problem")
    )
    found: dict[str, str] = {}
    for name, own in rows.groupby("problem", sort=False):
        if (label := _match(name, own.iloc[0], known, sheet)) is not None:
            if label in found.values():
                raise sheet.error(own.index[0], f"{name} is a second name for {label}: use one.")
            found[name] = label
    unmatched = ", ".join(rows["problem"][~rows["problem"].isin(found)].unique())
    if not found:
        raise ValueError(
            f"{sheet.path} has none of the study's problems. It has {unmatched}, and the study has "
            f"{', '.join(known.index)}."
        )
    if unmatched:
        warnings.warn(f"The study lacks {unmatched}, so those rows are left out.", stacklevel=3)
    rows = rows[rows["problem"].isin(found)].drop(columns=list(_PROBLEM_COLUMNS), errors="ignore")
    return rows.assign(problem=rows["problem"].map(found)).join(known, on="problem")


def _match(name: str, row: pd.Series, known: pd.DataFrame, sheet: Sheet) -> str | None:
    """The study's label for a problem of the file."""
    dim = row.get("dim", 0)
    stem = normalized(name.removesuffix(f"_{dim}d"))
    if stem == "f2" and any(suite_and_number(o)[0] == "cec2017" for o in known["origin"]):
        raise sheet.error(
            row.name,
            "CEC 2017 has no F2, and some files number F3 to F30 from 2. Drop these rows, or write "
            "the problems' full names, such as cec2017_f3.",
        )
    alike = [label for label in known.index if stem in _spellings(label, known.loc[label])]
    fitting = [label for label in alike if not dim or known["dim"][label] in (0, dim)]
    fitting = [name] if name in fitting else fitting
    if len(fitting) > 1:
        raise sheet.error(row.name, f"{name} could be {' or '.join(fitting)}: write which.")
    if alike and not fitting and not name.endswith(f"_{dim}d"):
        theirs = known["dim"][alike[0]]
        raise sheet.error(row.name, f"{name} has {dim} dimensions here, and {theirs} in the study.")
    for label, fact in itertools.product(fitting, ("f_opt", "maximize")):
        ours, stated = known[fact][label], row.get(fact, np.nan)
        if pd.notna([ours, stated]).all() and not np.isclose(stated, ours, 1e-4, 1e-8):
            raise sheet.error(row.name, f"{name}'s {fact} is {stated}, and {ours} in the study.")
    return fitting[0] if fitting else None


def _spellings(label: str, facts: pd.Series) -> set[str]:
    """The names that a file may use: the label, the problem's own name, or a number like F5."""
    origin = facts["origin"]
    names = {label, label.removesuffix(f"_{facts['dim']}d"), origin}
    if (number := suite_and_number(origin)[1]) and not is_moved(origin):
        letters = "rc" if origin in SUITES["cec2020rw"] else "f"
        names |= {f"{letters}{number}", f"{letters}{number:02}", str(number)}
    return set(map(normalized, names))


def _as_values(rows: pd.DataFrame, sheet: Sheet, optimum_needed: bool) -> pd.DataFrame:
    f_opt = rows.get("f_opt", pd.Series(np.nan, rows.index))
    if optimum_needed:
        _require(
            sheet, f_opt.notna(), "this is an error, but the study knows no optimum to add it to."
        )
    if "maximize" in rows:
        # With no optimum to subtract it from, an error stays an error, and less is better.
        rows = rows.assign(maximize=rows["maximize"] & f_opt.notna())
    sign = np.where(rows.get("maximize", False), -1, 1)
    return rows.assign(f_opt=f_opt.fillna(0), best_f=f_opt.fillna(0) + sign * rows["best_f"])


def _refuse_errors_as_values(rows: pd.DataFrame, sheet: Sheet) -> None:
    """CEC results are often given as errors. Read as values, they would all count as solved."""
    if "f_opt" in rows:
        cec = rows.get("origin", rows["problem"]).map(is_cec) & (rows["f_opt"] > 0)
        _require(
            sheet,
            ~(cec & rows["feasible"] & (rows["best_f"] < 0.999 * rows["f_opt"])),
            "this value is below the optimum. If these are errors, name the column error; or, with "
            "a column for each problem, give errors=True or --errors.",
        )


def _dataset(rows: pd.DataFrame, sheet: Sheet) -> xr.Dataset:
    cells = rows.groupby(list(GRID[:2]), sort=False)["trial"]
    # Trials keep their numbers if the algorithms share them, and are renumbered otherwise.
    if rows["trial"].dtype != np.int64 or rows["trial"].nunique() > 2 * cells.size().max():
        rows = rows.assign(trial=cells.cumcount())
    places, axes = zip(*(pd.factorize(rows[a], sort=a == "trial") for a in GRID), strict=True)
    single = "dtype" in sheet and set(sheet.text("dtype")) == {"float32"}
    points = rows.filter(regex=r"^x\d+$")
    columns = {name: rows[name].to_numpy() for name in _VARIABLES if name in rows}
    columns.setdefault("evals", np.zeros(len(rows), np.int32))
    if points.size:
        columns["best_x"] = points.to_numpy()
    variables = {}
    for name, column in columns.items():
        axis, _, missing, meaning = _VARIABLES[name]
        dtype = np.float32 if single and column.dtype == float else column.dtype
        array = np.full((*map(len, axes), *column.shape[1:]), missing, dtype)
        array[places] = column
        variables[name] = ((*GRID, axis) if axis else GRID, array, {"description": meaning})

    defaults = {**_PROBLEM_COLUMNS, "origin": rows["problem"], "title": rows["algorithm"]}
    rows = rows.assign(**{name: value for name, value in defaults.items() if name not in rows})
    problems, algorithms = (rows.drop_duplicates(axis) for axis in ("problem", "algorithm"))
    coords: dict[str, Any] = {
        **{axis: index.to_numpy() for axis, index in zip(GRID, axes, strict=True)},
        **{name: ("problem", problems[name].to_numpy()) for name in _PROBLEM_COLUMNS},
        "title": ("algorithm", algorithms["title"].to_numpy()),
        "source": ("algorithm", np.full(len(algorithms), sheet.path.name, object)),
    }
    return xr.Dataset(variables, coords)


def _joined(study: xr.Dataset, imported: xr.Dataset) -> xr.Dataset:
    """Add the imported algorithms to the study. A label that is taken gets the file's name."""
    taken, source = labels(study, "algorithm"), imported["source"].values[0]
    names = [f"{n} ({source})" if n in taken else n for n in labels(imported, "algorithm")]
    if twice := set(names) & set(taken):
        raise ValueError(f"The study has {min(twice)} already: was {source} added twice?")
    imported = imported.assign_coords(algorithm=np.array(names, object))
    if "error" in study:
        f_opt = imported["f_opt"].values[:, None]
        imported["error"] = GRID, protocols.errors(imported.best_f.values, f_opt)
    parts = (study, imported)
    sizes = {
        axis: max(part.sizes.get(axis, 0) for part in parts)
        for axis in ("trial", "variable", "record", "checkpoint")
    }
    problems = study["problem"].values
    variables = {}
    for name in [name for name in _VARIABLES if any(name in part for part in parts)]:
        axis, _, missing, _ = _VARIABLES[name]
        dims = (*GRID, axis) if axis else GRID
        shape = (len(taken) + len(names), len(problems), *(sizes[dim] for dim in dims[2:]))
        dtype = np.result_type(*(part[name].dtype for part in parts if name in part))
        array = np.full(shape, missing, dtype)
        for first, part in zip((0, len(taken)), parts, strict=True):
            if name in part:
                block = (
                    part[name]
                    .reset_coords(drop=True)
                    .reindex(problem=problems, fill_value=missing)
                    .values
                )
                array[first:][tuple(map(slice, block.shape))] = block
        variables[name] = (dims, array, (study if name in study else imported)[name].attrs)
    described = {
        name: ("algorithm", np.concatenate([part[name].values for part in parts]))
        for name in ("algorithm", "title", "source")
    }
    facts: dict[str, Any] = {
        str(name): c.variable for name, c in study.coords.items() if "algorithm" not in c.dims
    }
    coords = {**described, **facts, "trial": np.arange(sizes["trial"])}
    return xr.Dataset(variables, coords, study.attrs)
