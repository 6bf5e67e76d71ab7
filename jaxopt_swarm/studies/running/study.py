"""Running a grid of algorithms, problems and trials."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.backend.devices import Devices
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.host.callback import failures_raised
from jaxopt_swarm.core.problem.problem import hosts_of
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.progress import Progress, progress_bar
from jaxopt_swarm.drivers.run.job import DEFAULT_HISTORY
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.running import competition, grid
from jaxopt_swarm.studies.running.batches import Piece, check_functions, make_batches, run_missing
from jaxopt_swarm.studies.running.team import Team
from jaxopt_swarm.studies.storage import dataset, identity
from jaxopt_swarm.studies.storage.folder import Folder, Manifest
from jaxopt_swarm.studies.storage.submission import write_submission

if TYPE_CHECKING:
    import xarray as xr

# The results, their netCDF image, and the larger grid of a folder that is being extended.
_COPIES = 3


def study(
    algorithms: Any,
    problems: Any = None,
    *,
    trials: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    max_evals: int | None = None,
    dtype: Any = None,
    out: PathLike | None = None,
    dim: int | None = None,
    sweep: Mapping[str, Any] | None = None,
    history: int = DEFAULT_HISTORY,
    progress: Progress | bool | None = None,
    mesh: Devices = None,
    share: bool = True,
    redo: str | Sequence[str] = (),
    protocol: str | None = None,
) -> "xr.Dataset":
    """Run every algorithm on every problem, and return the trials as an xarray Dataset.

    Trial k has the random numbers of trial k of `run(algorithm, problem, seed, trials=...)`.

    Args:
        algorithms: names or objects, in a list, or in a dict that gives their labels.
        problems: likewise; the name of a suite stands for its problems.
        trials: the number of trials of each pair.
        seed: an int.
        steps, max_evals: each trial's budget. Only `max_evals` is fair between algorithms.
        dtype: "float32" or "float64"; by default, JAX's setting.
        out: a folder. Finished trials are kept there, and the same call resumes from them. More
            trials, algorithms or problems extend it; other settings are refused.
        dim: the dimension of scalable functions that are given by name.
        sweep: `{option: values}`. Each algorithm that has an option runs with every value.
        history: the most records in each trial's curve; 0 for no curves.
        progress: whether to show a bar (by default, in a terminal), or `progress(done, total)`.
        mesh: this process's devices, as for `run`.
        share: under `jax.distributed` and with `out`, divide the work among the processes, which
            must all make this call.
        redo: the labels of algorithms whose trials in `out` are deleted first, as after an edit.
        protocol: the rules of a competition: "cec2017", "cec2022", or "cec2024" to "cec2026". They
            set the budget, float64 and the stop at an error of 1e-8, and by default the problems,
            dimensions and trials. `out` then gets the organisers' files too.

    Returns:
        The Dataset. Its attribute `reused_trials` counts those that `out` held already.
    """
    rules = None if protocol is None else protocols.named(protocol)
    if rules is not None:
        competition.check_settings(rules, steps, max_evals, dtype)
        trials, dtype = rules.runs if trials is None else trials, "float64"
    elif problems is None or trials is None:
        raise TypeError("A study needs problems and trials, or a protocol that sets them.")
    team = Team(share and out is not None)
    with team.reporting_failure(), precision(dtype), contextlib.ExitStack() as stack:
        chosen = grid.read_algorithms(algorithms, sweep)
        if rules is None:
            posed = grid.read_problems(problems, dim)
        else:
            posed = competition.read_problems(rules, problems, dim)
        # This notices an edited algorithm, so it comes before the tasks are made.
        entries = {label: identity.of_algorithm(a, posed) for label, a in chosen.items()}
        tasks = {label: SingleTask.of(problem) for label, problem in posed.items()}
        redone = grid.read_labels(redo, chosen)
        settings = {
            **({} if rules is None else {"protocol": rules.name}),
            "seed": whole_number("seed", seed, 0),
            "steps": steps and whole_number("steps", steps, 0),
            "max_evals": max_evals and whole_number("max_evals", max_evals, 0),
            "history": whole_number("history", history, 0),
            "dtype": float_dtype().name,
        }
        asked = {
            "format": dataset.FORMAT,
            "version": dataset.FORMAT_VERSION,
            "settings": settings,
            "trials": whole_number("trials", trials, 1),
            "algorithms": entries,
            "problems": identity.of_problems(posed, tasks, stored=False),
            "environments": [identity.environment()],
        }
        _check_size(asked)
        batches = make_batches(chosen, posed, tasks, settings, mesh)
        check_functions(batches)

        shown = progress is True or (progress is None and sys.stderr.isatty())
        if shown:
            progress = stack.enter_context(progress_bar())
        stack.enter_context(failures_raised(hosts_of(posed.values())))
        work = functools.partial(run_missing, batches, progress if callable(progress) else None)
        if out is None:
            table = dataset.Table(asked)
            for piece in work(table, team):
                table.put(*piece)
            return table.dataset().assign_attrs(reused_trials=0)
        asked["problems"] = identity.of_problems(posed, tasks, stored=True)
        return _stored_study(Folder(out), asked, team, work, redone, shown)


def _stored_study(
    folder: Folder,
    asked: Manifest,
    team: Team,
    work: Callable[..., Iterator[Piece]],
    redone: list[str],
    shown: bool,
) -> "xr.Dataset":
    team.agree_on(identity.digest(asked))
    with folder.locked() if team.leads else contextlib.nullcontext():
        if team.leads:
            if redone:
                folder.forget(redone, asked)
            stored = _extended(folder, asked)
            table = folder.table(asked)
            folder.write_manifest(stored)
        team.meet("opened")
        if not team.leads:
            if folder.manifest() is None:
                raise FileNotFoundError(
                    f"Process {team.rank} does not see {folder.path}: share it."
                )
            table = folder.table(asked)
        # All must have seen the same pieces before any adds one, or they would split other lists.
        if len(set(team.meet("read", str(table.finished)))) > 1:
            raise OSError(f"The processes see different pieces in {folder.path}: try again.")

        reused = table.finished
        if reused and shown and team.leads:
            print(
                f"Reusing {reused:,} of {table.size:,} trials from {folder.path}.", file=sys.stderr
            )
        for piece in work(table, team):
            folder.write_piece(asked, *piece)
            table.put(*piece)
            team.check()
        team.meet("finished")
        if team.size > 1:
            del table
            table = folder.whole_table(asked)
        result = table.dataset().assign_attrs(reused_trials=reused)
        if team.leads:
            same = all(
                list(stored[axis]) == list(asked[axis]) for axis in ("algorithms", "problems")
            )
            whole = result if same and stored == asked else folder.table(stored).dataset()
            folder.write_dataset(whole)
            if "protocol" in whole.attrs:
                write_submission(whole, folder.path)
        team.meet("written")
        return result


def _check_size(manifest: Manifest) -> None:
    size, memory = dataset.size_in_bytes(manifest), machine.host_memory()
    if _COPIES * size > memory:
        shape = (len(manifest["algorithms"]), len(manifest["problems"]), manifest["trials"])
        raise MemoryError(
            "A grid of {:,} algorithms x {:,} problems x {:,} trials ".format(*shape)
            + f"has {machine.readable_bytes(size)} of results, and handling them takes up to "
            f"{_COPIES} times that; this machine has {machine.readable_bytes(memory)} of memory. "
            "Lower trials or history, or split the study."
        )


def _extended(folder: Folder, asked: Manifest) -> Manifest:
    before = folder.manifest()
    joined = asked if before is None else folder.joined(before, asked)
    _check_size(joined)
    if before is not None and joined["environments"] != before["environments"]:
        warnings.warn(
            f"{folder.path} was written with other library versions or on another device. Its "
            "trials stay valid, but new ones may differ in their digits from an unbroken run.",
            stacklevel=4,
        )
    return joined
