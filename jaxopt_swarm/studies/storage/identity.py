"""What a stored study records of its algorithms and problems, to notice that they have changed."""

import functools
import hashlib
import importlib.metadata
import json
import platform
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.backend.compile import jitted
from jaxopt_swarm.backend.jaxpr.reading import summarize
from jaxopt_swarm.base.numerics import as_float, standard_promotion
from jaxopt_swarm.base.version import __version__
from jaxopt_swarm.core.fingerprint import digests
from jaxopt_swarm.core.fingerprint.jaxprs import digest_of_arrays
from jaxopt_swarm.core.fingerprint.programs import Traced
from jaxopt_swarm.core.host.ioh import is_ioh
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, host_of
from jaxopt_swarm.core.search.algorithm import Algorithm, check_pair, may_repair
from jaxopt_swarm.core.search.inspection import is_users
from jaxopt_swarm.core.task.single import SingleTask, is_built_in
from jaxopt_swarm.core.task.task_list import specialized
from jaxopt_swarm.drivers.saving.settings import (
    first_difference,
    geometry,
    plain,
    under_stored_rules,
    without_later_rules,
)
from jaxopt_swarm.problems.cec.objective import Objective
from jaxopt_swarm.studies.storage import old_digests

_SETTINGS = int | float | str | np.generic | np.ndarray | jax.Array | None
_EDITED = "its code, or a constant that it reads, has changed"
_PROBES = 6
# An optimum counts as central if it is within this share of each range from the middle.
_CENTRAL = 0.02


def environment() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    device = jax.local_devices()[0]
    return {
        "jaxopt_swarm": __version__,
        **packages,
        "python": platform.python_version(),
        "device": f"{device.platform}: {device.device_kind}, {platform.machine()}",
    }


def of_algorithm(algorithm: Algorithm, problems: Mapping[str, Problem]) -> dict[str, Any]:
    """A user's algorithm is traced on the first problem of each dimension."""
    entry = {"title": registry.title_of(algorithm), "settings": plain(algorithm)}
    firsts = {problem.dim: label for label, problem in reversed(list(problems.items()))}
    findings = {label: check_pair(algorithm, problems[label]) for label in firsts.values()}
    parts = list(_nested(algorithm))
    users = [type(part) for part in parts if is_users(part)]
    # The settings say all about numbers and names, but not about schedules or other objects.
    roots = {kind.__name__: kind for kind in users} | {
        "algorithm." * depth + name: option
        for depth, part in enumerate(parts)
        for name, option in vars(part).items()
        if not isinstance(option, _SETTINGS | Algorithm)
    }
    if roots:
        traces = {f"{_tracer()} {k}": found.programs for k, found in findings.items() if found}
        entry["code"] = {
            **_programs(traces, whole=is_users(algorithm)),
            "digests": digests.digests_of(roots),
            **(old_digests.of_algorithm(type(algorithm), users[0]) if users else {}),
        }
    return entry


def keeping_old_rules(
    stored: Mapping[str, Any] | None,
    algorithms: Mapping[str, Algorithm],
    entries: Mapping[str, Any],
    problems: Mapping[str, Problem],
    redone: Collection[str],
) -> tuple[dict[str, Algorithm], dict[str, Any]]:
    """The algorithms and their entries, each under the rules that its stored trials had.

    An entry still lacks the newer options, so the same call goes on in the same way the next time.
    """
    algorithms, entries = dict(algorithms), dict(entries)
    for label, entry in (stored or {}).get("algorithms", {}).items():
        if label not in algorithms or label in redone:
            continue
        asked, kept = algorithms[label], under_stored_rules(algorithms[label], entry["settings"])
        changes = []
        if any(may_repair(asked, p) and not may_repair(kept, p) for p in problems.values()):
            changes.append(("did not repair equalities", "gradient_repair=False"))
        if _group_sizes(asked) != _group_sizes(kept):
            changes.append(("made all of a step's trials together", "group_size=None"))
        for rule, option in changes:
            warnings.warn(
                f"The stored trials of {label!r} are from a release that {rule}, so further ones "
                f"run with {option} too. For the new rule, use another folder or label, or redo= "
                "or --redo.",
                stacklevel=3,
            )
        settings = without_later_rules(entries[label]["settings"], entry["settings"])
        algorithms[label], entries[label] = kept, {**entries[label], "settings": settings}
    return algorithms, entries


def _group_sizes(algorithm: Algorithm) -> list[Any]:
    return [getattr(part, "group_size", None) for part in _nested(algorithm)]


def _nested(algorithm: Algorithm) -> Iterator[Algorithm]:
    yield algorithm
    for option in vars(algorithm).values():
        if isinstance(option, Algorithm):
            yield from _nested(option)


def of_problems(
    problems: Mapping[str, Problem], tasks: Mapping[str, SingleTask], stored: bool
) -> dict[str, dict[str, Any]]:
    """The manifest's entries. Only a study that is `stored` records its functions."""
    if stored:
        # The numbers in the code stay in place. There they are compared exactly, and the probes
        # round as they did in the folders of earlier releases.
        tasks = {
            label: SingleTask.of(problems[label], lift=False) if task.programs else task
            for label, task in tasks.items()
        }
    # Probing a host function would spend evaluations.
    labels = [label for label, task in tasks.items() if stored and task.host is None]
    # Problems that share a program, as those of a CEC suite do, compile it once.
    probed = map(jitted(_probe, "plain"), specialized([tasks[label] for label in labels]))
    values = jax.device_get(dict(zip(labels, probed, strict=True)))
    return {
        label: {
            "name": problem.name,
            "dim": problem.dim,
            "f_opt": None if problem.f_opt is None else float(problem.f_opt),
            "centred": _is_centred(problem),
            "settings": {**geometry(problem), "noisy": problem.noisy, "inputs": _inputs(problem)},
            "values": [repr(value) for value in np.ravel(values.get(label, [])).tolist()],
            **(_code_of(problem, tasks[label]) if stored else {}),
        }
        for label, problem in problems.items()
    }


def _code_of(problem: Problem, task: SingleTask) -> dict[str, Any]:
    if (reached := digests_of(problem)) is None:
        return {}
    if (host := host_of(problem)) is not None:
        return {"code": {"digests": reached, **old_digests.of_host(host.functions.functions)}}
    traces = {_tracer(): jax.tree.map(_rounded, task.programs)} if task.programs else {}
    return {"code": {"digests": reached, **_programs(traces, data=task.args)}}


def digests_of(problem: Problem) -> digests.Digests | None:
    """Those of all that the user's functions reach at present; None for built-in functions."""
    functions, args = (problem.fun, problem.ineq, problem.eq), None
    if (host := host_of(problem)) is not None:
        functions, args = host.functions.functions, host.functions.args
    elif all(map(is_built_in, filter(None, functions))):
        return None
    roots = dict(zip(("fun", "ineq", "eq", "args"), (*functions, args), strict=True))
    return digests.digests_of(roots, _ioh_text)


def _ioh_text(value: Any) -> str | None:
    """A problem of IOHexperimenter hides its state, but its name and instance define it."""
    return str(value.meta_data) if callable(value) and is_ioh(value) else None


def _programs(traces: Mapping[str, list[Traced]], whole: bool = True, data: Any = ()) -> Any:
    """Their digests, and whether these cover all that is computed. A callback's code they miss."""
    summaries = [summarize(traced.program.jaxpr) for found in traces.values() for traced in found]
    arrays = digest_of_arrays(jax.tree.map(_rounded, data))
    return {
        "programs": {
            key: " ".join([*(traced.fingerprint() for traced in found), arrays])
            for key, found in traces.items()
        },
        "traced_whole": whole and all(s.only_jax and not s.has_callbacks for s in summaries),
    }


@functools.cache
def _tracer() -> str:
    """Traced programs can be compared only if the same JAX and the same library traced them."""
    digest = hashlib.sha256(jax.__version__.encode())
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def digest(manifest: Mapping[str, Any]) -> str:
    """A digest by which several processes check that they run the same study."""
    entries = [
        [label, entry["settings"], entry.get("code", {}).get("reach")]
        for axis in ("algorithms", "problems")
        for label, entry in manifest[axis].items()
    ]
    return hashlib.sha256(
        json.dumps([manifest["settings"], manifest["trials"], entries]).encode()
    ).hexdigest()


class Comparison(NamedTuple):
    change: str | None  # what is known to have changed
    doubts: list[str]  # what could not be compared


def compare(
    stored: Mapping[str, Any], asked: Mapping[str, Any], dtype: str, varying: Collection[str] = ()
) -> Comparison:
    """Compare two entries of an algorithm or a problem. See `digests.compare` for `varying`."""
    stored, asked = old_digests.in_format_2(stored), old_digests.in_format_2(asked)
    if found := first_difference(stored["settings"], asked["settings"]):
        return Comparison(found, [])
    probed, probes = (np.array(entry.get("values", []), float) for entry in (stored, asked))
    # The tolerance leaves room for another machine's rounding.
    tolerance = 1000 * np.finfo(dtype).eps if dtype == "float64" else 1e-5
    if probed.shape != probes.shape or not np.allclose(probed, probes, tolerance, 0, True):
        return Comparison("its function now gives other values", [])

    before, now = stored.get("code", {}), asked.get("code", {})
    common = before.get("programs", {}).keys() & now.get("programs", {}).keys()
    if any(before["programs"][key] != now["programs"][key] for key in common):
        return Comparison(_EDITED, [])
    if not (before or now) or (common and before.get("traced_whole") and now.get("traced_whole")):
        return Comparison(None, [])
    if "digests" not in before or "digests" not in now:
        change = _EDITED if old_digests.differ(before, now) else None
        return Comparison(change, ["the folder did not record all code and data"])
    changed, doubts = digests.compare(before["digests"], now["digests"], varying)
    if changed and not probes.size:
        return Comparison(f"{_EDITED} ({', '.join(changed[:3])})", [])
    # Data that was computed under other versions may differ in its last bits only.
    return Comparison(None, [f"{p} differs, but {_PROBES} probes agree" for p in changed] + doubts)


@standard_promotion()
def _probe(problem: SingleTask) -> jax.Array:
    fractions = as_float(np.random.RandomState(0).uniform(size=(_PROBES, problem.dim)))
    key = jax.random.key(0, impl="threefry2x32")
    x = problem.decode(problem.box.at(fractions))
    f, g, h = jax.vmap(problem.values, (0, None))(x, key)
    return jax.numpy.column_stack([f, g, h])


def _inputs(problem: Problem) -> Any:
    if (host := host_of(problem)) is not None:
        return [[plain(leaf) for leaf in jax.tree.leaves(host.functions.args)]]
    if isinstance(problem.fun, Objective):
        # Only a digest is stored, so that a shared folder does not pass on the organisers' data.
        terms = problem.args[0].terms
        data = np.append(terms.centre, terms.matrix).astype("<f4")
        return [hashlib.sha256(data.tobytes()).hexdigest()]
    leaves = [leaf for leaf in jax.tree.leaves(problem.args) if not _is_key(leaf)]
    return [plain(np.asarray(np.real(leaf), np.float32)) for leaf in leaves]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _rounded(leaf: Any) -> Any:
    """In float32, since the last bits of computed data, such as a rotation, vary by machine."""
    return np.asarray(leaf, np.float32) if getattr(leaf, "dtype", None) == np.float64 else leaf


def _is_centred(problem: Problem) -> bool:
    if problem.x_opt is None:
        return False
    lower, upper, x = map(bounds.flatten_known, (problem.lower, problem.upper, problem.x_opt))
    return bool(np.all(np.abs(x - (lower + upper) / 2) <= _CENTRAL * (upper - lower)))
