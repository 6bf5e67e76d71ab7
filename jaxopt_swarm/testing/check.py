"""Running every rule on an algorithm."""

from collections.abc import Sequence

from jaxopt_swarm.backend.compile import compiling_quickly, precision
from jaxopt_swarm.base.checks import resolve
from jaxopt_swarm.core.search.algorithm import Algorithm
from jaxopt_swarm.drivers.arguments import as_algorithm
from jaxopt_swarm.testing.rules import RULES


def check_algorithm(algorithm: Algorithm | str, *, skip: Sequence[str] = ()) -> None:
    """Run the library's rules on an algorithm, in float32 and in float64.

    It takes ten seconds or more, to trace and compile. The problems have three variables.

    Args:
        algorithm: the algorithm, best with a small population.
        skip: rules to leave out, among "shapes", "counts", "budget", "bounds", "nan", "scale",
            "collapse", "constraints", "repeatability", "retracing", "memory" and "gradients".

    Raises:
        AssertionError: with a paragraph for each broken rule, which begins with its name.
    """
    algorithm = as_algorithm(algorithm)
    skipped = {resolve("rule", name, RULES) for name in ([skip] if isinstance(skip, str) else skip)}
    broken: dict[str, str] = {}
    for dtype in ("float32", "float64"):
        for name in [name for name in RULES if name not in skipped and name not in broken]:
            try:
                check_rule(name, algorithm, dtype)
            except AssertionError as error:
                broken[name] = str(error)
                if name == "shapes":
                    # No other rule can be tried on an algorithm that does not run.
                    skipped.update(RULES)
                    break
    if broken:
        count = f"{len(broken)} rule{'s' * (len(broken) > 1)}"
        title = f"{type(algorithm).__name__} breaks {count}."
        raise AssertionError("\n\n".join([title, *broken.values()]))


def check_rule(name: str, algorithm: Algorithm, dtype: str) -> None:
    """Raise an AssertionError that names the rule, says what it asks, and what was seen."""
    rule = RULES[name]
    try:
        with precision(dtype), compiling_quickly():
            rule(algorithm)
    except Exception as error:
        asks = " ".join(str(rule.__doc__).split())
        seen = str(error).replace("[Chex] ", "").strip() or type(error).__name__
        raise AssertionError(f"{name}: {asks}\nIn {dtype}: {seen}") from error
