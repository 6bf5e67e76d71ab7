"""Running a grid of algorithms, problems and trials."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.compile import precision
from jaxopt_swarm.backend.devices import Devices
from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.files import PathLike
from jaxopt_swarm.base.numerics import float_dtype
from jaxopt_swarm.core.host.callback import failures_raised
from jaxopt_swarm.core.problem.problem import Problem, hosts_of
from jaxopt_swarm.core.search.noise import needs_measuring
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.progress import Progress, TrialCounter, progress_bar
from jaxopt_swarm.drivers.run.job import DEFAULT_HISTORY
from jaxopt_swarm.studies import protocols
from jaxopt_swarm.studies.running import competition, executors, grid, jobs
from jaxopt_swarm.studies.running.process_group import ProcessGroup
from jaxopt_swarm.studies.storage import dataset, identity
from jaxopt_swarm.studies.storage.folder import Folder, Manifest
from jaxopt_swarm.studies.storage.submission import write_submission

if TYPE_CHECKING:
    import xarray as xr

# Memory must hold the results, their netCDF encoding, and the grid of a folder being extended.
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
    diversity: bool = False,
    progress: Progress | bool | None = None,
    mesh: Devices = None,
    share: bool = True,
    redo: str | Sequence[str] = (),
    protocol: str | None = None,
    executor: Executor | None = None,
) -> "xr.Dataset":
    """Run every algorithm on every problem, and return the trials as an xarray Dataset.

    Trial k has the random numbers of trial k of `run(algorithm, problem, seed, trials=...)`.

    Args:
        algorithms: names or objects, in a list, or in a dict that gives their labels.
        problems: given in the same ways. The name of a suite stands for its problems.
        trials: the number of trials of each pair.
        seed: an int.
        steps, max_evals: each trial's budget. Only `max_evals` is fair between algorithms.
        dtype: "float32" or "float64"; by default, JAX's setting.
        out: a folder. Finished trials are kept there, and the same call resumes from them. More
            trials, algorithms or problems extend it; other settings are refused.
        dim: the dimension of scalable functions that are given by name.
        sweep: `{option: values}`. Each algorithm that has an option runs with every value.
        history: the most records in each trial's curve; 0 for no curves.
        diversity: whether to record the population's diversity too, as `curve_diversity`.
        progress: whether to show a bar (by default, in a terminal), or `progress(done, total)`.
        mesh: the devices of this process to use, as for `run`.
        share: under `jax.distributed` and with `out`, divide the work among the processes, which
            must all make this call.
        redo: the labels of algorithms whose trials in `out` are deleted first, as after an edit.
        protocol: the rules of a competition: "cec2017", "cec2020rw", "cec2022", or "cec2024" to
            "cec2026". They set the budget, float64 and what is recorded, and by default the
            problems, dimensions and trials. `out` then gets the organisers' files too.
        executor: a `concurrent.futures.Executor`, or a Dask client, that runs the blocks of trials.
            Its workers need no access to `out`, and the results are those of one process.

    Returns:
        The Dataset. Its attribute `reused_trials` counts those that `out` held already.
    """
    rules = None if protocol is None else protocols.named(protocol)
    if rules is not None:
        competition.check_settings(rules, steps, max_evals, dtype)
        trials, dtype = rules.runs if trials is None else trials, "float64"
    elif problems is None or trials is None:
        raise TypeError("A study needs problems and trials, or a protocol that sets them.")
    if diversity and not history:
        raise ValueError("Diversity is recorded in the curves, so history must be at least 2.")
    if executor is not None:
        executor = executors.as_executor(executor)
        if mesh is not None:
            raise ValueError("Each of an executor's workers uses its own device: leave mesh out.")
    group = ProcessGroup(share and out is not None)
    with group.reporting_failure(), precision(dtype), contextlib.ExitStack() as stack:
        algorithms = grid.read_algorithms(algorithms, sweep)
        if rules is None:
            problems = grid.read_problems(problems, dim)
        else:
            problems = competition.read_problems(rules, problems, dim)
            algorithms = {
                name: competition.within_rules(rules, a) for name, a in algorithms.items()
            }
        # Describing an algorithm notices edits to its code, which the tasks must then reflect.
        entries = {label: identity.of_algorithm(a, problems) for label, a in algorithms.items()}
        tasks = {label: SingleTask.of(problem) for label, problem in problems.items()}
        redone = grid.read_labels(redo, algorithms)
        algorithms, entries = identity.keeping_old_rules(
            None if out is None else Folder(out).manifest(), algorithms, entries, problems, redone
        )
        settings = {
            **({} if rules is None else {"protocol": rules.name}),
            "seed": whole_number("seed", seed, 0),
            "steps": steps and whole_number("steps", steps, 0),
            "max_evals": max_evals and whole_number("max_evals", max_evals, 0),
            "history": whole_number("history", history, 0),
            **({"diversity": 1} if diversity else {}),  # netCDF has no booleans
            "dtype": float_dtype().name,
        }
        asked: Manifest = {
            "format": dataset.FORMAT,
            "version": dataset.FORMAT_VERSION,
            "settings": settings,
            "trials": whole_number("trials", trials, 1),
            "algorithms": entries,
            "problems": identity.of_problems(problems, tasks, stored=False),
            "environments": [identity.environment()],
        }
        measured = _to_measure(problems, out)
        _check_size(asked)
        grid_jobs = jobs.make_jobs(
            algorithms, problems, tasks, settings, mesh, jobs.uses_accelerator(mesh), measured
        )
        jobs.check_functions(grid_jobs)
        if out is not None or executor is not None:
            asked["problems"] = identity.of_problems(problems, tasks, stored=True)
        for label in measured:
            asked["problems"][label]["measured"] = True

        shown = progress is True or (progress is None and sys.stderr.isatty())
        if shown:
            progress = stack.enter_context(progress_bar())
        stack.enter_context(failures_raised(hosts_of(problems.values())))

        def fill(table: dataset.Table, folder: Folder | None) -> None:
            """Run this process's share of the missing trials, and keep each block as it ends."""
            assignments = jobs.assign(grid_jobs, table, group)
            total = jobs.count_trials(assignments)
            counter = TrialCounter(total, progress if total and callable(progress) else None)
            if executor is None:
                finished = jobs.run_here(assignments, counter)
            else:
                finished = executors.run_on(executor, asked, assignments, counter)
            with contextlib.closing(finished):
                for (algorithm, problem), start, result in finished:
                    arrays = dataset.arrays_of(result, problems[problem])
                    if folder is not None:
                        folder.write_piece(asked, algorithm, problem, start, arrays)
                    table.put(algorithm, problem, start, arrays)
                    group.check()

        if out is not None:
            return _stored_study(Folder(out), asked, problems, group, fill, redone, shown)
        fill(table := dataset.Table(asked), None)
        return table.dataset().assign_attrs(reused_trials=0)


def _to_measure(problems: Mapping[str, Problem], out: PathLike | None) -> set[str]:
    """The labels of the noisy problems, but for those whose stored trials hold the best draw."""
    noisy = {label for label, problem in problems.items() if needs_measuring(problem)}
    stored = Folder(out).manifest() if noisy and out is not None else None
    if stored and (old := (noisy & stored["problems"].keys()) - dataset.measured(stored)):
        warnings.warn(
            f"For {', '.join(map(repr, sorted(old)))}, {out} holds the luckiest draw of each "
            "trial, as releases before 0.3.0 reported it. New trials there do the same, so that "
            "all can be compared. For unbiased values, use another folder.",
            stacklevel=3,
        )
        return noisy - old
    return noisy


def _stored_study(
    folder: Folder,
    asked: Manifest,
    problems: Mapping[str, Problem],
    group: ProcessGroup,
    fill: Callable[[dataset.Table, Folder], None],
    redone: list[str],
    shown: bool,
) -> "xr.Dataset":
    group.agree_on(identity.digest(asked))
    with contextlib.ExitStack() as stack:
        if group.is_leader:
            stack.enter_context(folder.locked())
            if redone:
                folder.forget(redone, asked)
            stack.enter_context(folder.watching(asked, problems))
            stored = _extended(folder, asked)
            table = folder.table(asked)
            folder.write_manifest(stored)
        group.barrier("opened")
        if not group.is_leader:
            if folder.manifest() is None:
                raise FileNotFoundError(
                    f"Process {group.rank} does not see {folder.path}. Use a folder that all the "
                    "processes share."
                )
            table = folder.table(asked)
        # The processes divide the missing trials without talking, so all must miss the same ones.
        if len(set(group.barrier("read", str(table.finished)))) > 1:
            raise OSError(f"The processes see different pieces in {folder.path}: try again.")

        reused = table.finished
        if reused and shown and group.is_leader:
            print(
                f"Reusing {reused:,} of {table.size:,} trials from {folder.path}.", file=sys.stderr
            )
        fill(table, folder)
        group.barrier("finished")
        if group.size > 1:
            del table  # Two tables might not fit in memory.
            table = folder.whole_table(asked)
        result = table.dataset().assign_attrs(reused_trials=reused)
        if group.is_leader:
            same_order = all(
                list(stored[axis]) == list(asked[axis]) for axis in ("algorithms", "problems")
            )
            whole = result if same_order and stored == asked else folder.table(stored).dataset()
            folder.write_dataset(whole)
            if "protocol" in whole.attrs:
                write_submission(whole, folder.path)
        group.barrier("written")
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
    """The folder's manifest, with the trials, algorithms and problems that are new in `asked`."""
    before = folder.manifest()
    joined = asked if before is None else folder.joined(before, asked)
    _check_size(joined)
    if before is not None and joined["environments"] != before["environments"]:
        message = (
            f"{folder.path} was written with other library versions or on another device. Its "
            "trials are kept, but new ones may differ from those of an unbroken run."
        )
        releases = [environment.get("jaxopt_swarm", "") for environment in before["environments"]]
        counts_evals = before["settings"]["max_evals"] or "protocol" in before["settings"]
        if counts_evals and any(release.startswith(("0.1.", "0.2.")) for release in releases):
            message += (
                " Before 0.3.0 a trial could leave part of max_evals unspent, and now it spends "
                "all of it. Compare the trials' evals, and replace old ones with redo= or --redo."
            )
        warnings.warn(message, stacklevel=4)
    return joined
