"""What a stored study records of its algorithms and problems, to keep unlike work apart."""

import functools
import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_swarm.algorithms import registry
from jaxopt_swarm.base.numerics import as_float, standard_promotion
from jaxopt_swarm.base.version import __version__
from jaxopt_swarm.core.problem import bounds
from jaxopt_swarm.core.problem.problem import Problem, host_of
from jaxopt_swarm.core.search.algorithm import Algorithm, check_pair
from jaxopt_swarm.core.search.inspection import is_users
from jaxopt_swarm.core.task.single import SingleTask
from jaxopt_swarm.drivers.saving.settings import first_difference, geometry, plain
from jaxopt_swarm.problems.cec.objective import Objective
from jaxopt_swarm.studies.storage import sources

_PROBES = 6
# An optimum counts as central within this share of each range from the middle.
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
    inner = getattr(algorithm, "algorithm", algorithm)
    if users := [a for a in (algorithm, inner) if isinstance(a, Algorithm) and is_users(a)]:
        entry["code"] = {
            "programs": {
                f"{_tracer()} {k}": found.fingerprint for k, found in findings.items() if found
            },
            "reach": sources.code_digest(type(users[0])),
            "text": sources.text_digest(type(algorithm)) if is_users(algorithm) else None,
        }
    return entry


def of_problems(
    problems: Mapping[str, Problem], tasks: Mapping[str, SingleTask], stored: bool
) -> dict[str, dict[str, Any]]:
    """Only a study that is `stored` must recognise its functions again."""
    # A CEC function is known by its data, and each probe would compile its whole suite.
    traced = {
        label: task
        for label, task in tasks.items()
        if stored and task.host is None and not isinstance(task.fun, Objective)
    }
    values = jax.device_get(_probe(traced)) if traced else {}
    return {
        label: {
            "name": problem.name,
            "dim": problem.dim,
            "f_opt": None if problem.f_opt is None else float(problem.f_opt),
            "centred": _is_centred(problem),
            "settings": {**geometry(problem), "noisy": problem.noisy, "inputs": _inputs(problem)},
            "values": [repr(value) for value in np.ravel(values.get(label, [])).tolist()],
            **(_code_of(tasks[label]) if stored else {}),
        }
        for label, problem in problems.items()
    }


def _code_of(task: SingleTask) -> dict[str, Any]:
    if task.host is not None:
        # Probing a host function would spend evaluations.
        functions = task.host.functions.functions
        reach = [function and sources.code_digest(function) for function in functions]
        return {"code": {"reach": reach, "text": list(map(sources.host_text, functions))}}
    if not task.programs:
        return {}
    programs = [jax.tree.map(_rounded, function).fingerprint() for function in task.programs]
    return {"code": {"programs": {_tracer(): " ".join(programs)}}}


@functools.cache
def _tracer() -> str:
    """Traced programs can be compared only if the same JAX and the same library traced them."""
    digest = hashlib.sha256(jax.__version__.encode())
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def digest(manifest: Mapping[str, Any]) -> str:
    """The same for one study on any host."""
    entries = [
        [label, entry["settings"], entry.get("code", {}).get("reach")]
        for axis in ("algorithms", "problems")
        for label, entry in manifest[axis].items()
    ]
    return hashlib.sha256(
        json.dumps([manifest["settings"], manifest["trials"], entries]).encode()
    ).hexdigest()


def difference(stored: Mapping[str, Any], asked: Mapping[str, Any], dtype: str) -> str | None:
    """How an algorithm or problem departs from its stored description."""
    stored, asked = _in_format_2(stored), _in_format_2(asked)
    if found := first_difference(stored["settings"], asked["settings"]):
        return found
    before, now = (np.array(entry.get("values", []), float) for entry in (stored, asked))
    # Room for another machine's rounding.
    tolerance = 1000 * np.finfo(dtype).eps if dtype == "float64" else 1e-5
    if before.shape != now.shape or not np.allclose(before, now, tolerance, 0, equal_nan=True):
        return "its function now gives other values"
    if not _same_code(stored.get("code", {}), asked.get("code", {})):
        return "its code, or a constant that it reads, has changed"
    return None


def _same_code(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> bool:
    """By the surest sign that both have."""
    before, now = stored.get("programs", {}), asked.get("programs", {})
    if common := before.keys() & now.keys():
        return all(before[key] == now[key] for key in common)
    sign = next((sign for sign in ("reach", "text") if sign in stored and sign in asked), None)
    return sign is None or stored[sign] == asked[sign]


def _in_format_2(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """Format 1 held the text of an algorithm or of host functions among the settings."""
    settings = dict(entry["settings"])
    if "code" in entry:
        return entry
    if "source" in settings:
        return {**entry, "code": {"text": settings.pop("source")}, "settings": settings}
    if entry.get("values") == [] and len(settings["inputs"]) == 4:
        *functions, data = settings["inputs"]
        return {**entry, "code": {"text": functions}, "settings": {**settings, "inputs": [data]}}
    return entry


@jax.jit
@standard_promotion()
def _probe(problems: dict[str, SingleTask]) -> dict[str, jax.Array]:
    def values(problem: SingleTask) -> jax.Array:
        fractions = as_float(np.random.RandomState(0).uniform(size=(_PROBES, problem.dim)))
        key = jax.random.key(0, impl="threefry2x32")
        x = problem.decode(problem.box.at(fractions))
        f, g, h = jax.vmap(problem.values, (0, None))(x, key)
        return jax.numpy.column_stack([f, g, h])

    return {label: values(problem) for label, problem in problems.items()}


def _inputs(problem: Problem) -> Any:
    if (host := host_of(problem)) is not None:
        return [sources.data(host.functions.args)]
    if isinstance(problem.fun, Objective):
        # Only a digest of the organisers' data, so that a shared folder does not pass it on.
        terms = problem.args[0].terms
        data = np.append(terms.centre, terms.matrix).astype("<f4")
        return [hashlib.sha256(data.tobytes()).hexdigest()]
    leaves = [leaf for leaf in jax.tree.leaves(problem.args) if not _is_key(leaf)]
    return [plain(np.asarray(np.real(leaf), np.float32)) for leaf in leaves]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _rounded(leaf: Any) -> Any:
    """The last bits of a computed rotation differ between machines."""
    return np.asarray(leaf, np.float32) if leaf.dtype == np.float64 else leaf


def _is_centred(problem: Problem) -> bool:
    if problem.x_opt is None:
        return False
    lower, upper, x = map(bounds.flatten_known, (problem.lower, problem.upper, problem.x_opt))
    return bool(np.all(np.abs(x - (lower + upper) / 2) <= _CENTRAL * (upper - lower)))
