"""`check_algorithm` passes a sound algorithm, and names the rule that a faulty one breaks."""

import jax
import jax.numpy as jnp
import pytest

import jaxopt_swarm as js
from jaxopt_swarm.testing.check import check_rule
from jaxopt_swarm.testing.rules import RULES
from tests.support import slow


class Faulty(js.Algorithm):
    pop_size = 6
    fault: str = ""
    spread: float = 0.3

    def start(self, state, problem):
        return state.replace(memory=jnp.zeros(()))

    def advance(self, state, problem):
        old, fault = state.population, self.fault
        noise = state.random.normal("step", old.x.shape)
        if fault == "repeatability":
            noise = jax.random.normal(jax.random.key(state.step), old.x.shape)
        points = state.leader.x + self.spread * noise
        if fault == "gradients":
            points += 0.1 * jnp.linalg.norm(old.x - state.leader.x, axis=1, keepdims=True)
        live = {"budget": state.step < 3, "mask": True}.get(fault)
        live = None if live is None else jnp.full(len(points), live)
        state, new = js.evaluate(state, problem, points, live=live)
        (f,) = state.fitness(new)
        memory = {
            "shapes": lambda: f,
            "nan": lambda: new.cost.max() - new.cost.mean(),
            "scale": lambda: (f[0] - f.min()) / (f.max() - f.min()),
            "collapse": lambda: state.memory + (old.x[0, 0] - old.x[1, 0]) / jnp.ptp(old.x),
            "memory": lambda: jnp.abs(old.x[:, None] - old.x).max(),
        }.get(fault, lambda: state.memory)()
        if fault == "constraints":
            state = state.replace(feasible=jnp.ones((), bool))
        moved = {"counts": new.x / 2, "bounds": points}.get(fault, new.x)
        return state.replace(population=new.replace(x=moved), memory=memory)


class StaticSpread(Faulty):
    spread: float = js.static(default=0.3)


# A sample of the rules runs with the quick tests.
@pytest.mark.parametrize(
    "rule", [rule if rule in ("shapes", "counts", "budget") else slow(rule) for rule in RULES]
)
def test_each_rule_catches_its_fault(rule):
    algorithm = StaticSpread() if rule == "retracing" else Faulty(fault=rule)
    with pytest.raises(AssertionError, match=rf"^{rule}: .*\nIn float32: ") as caught:
        check_rule(rule, algorithm, "float32")
    assert rule == "shapes" or isinstance(caught.value.__cause__, AssertionError)


def test_a_schedule_that_is_cut_short_breaks_the_budget_rule():
    class Hopeful(Faulty):
        def steps_for(self, max_evals, dim):
            return max_evals

    with pytest.raises(AssertionError, match="ran out at step 13 of"):
        check_rule("budget", Hopeful(fault="mask"), "float32")


@pytest.mark.slow
def test_every_broken_rule_is_told_once():
    others = RULES.keys() - {"counts", "bounds", "scale"}
    with pytest.raises(
        AssertionError, match=r"(?s)^Faulty breaks 1 rule\.\n\nbounds: .*left the box"
    ):
        js.testing.check_algorithm(Faulty(fault="bounds"), skip=[*others, "counts"])
    with pytest.raises(AssertionError, match=r"(?s)breaks 1 rule.*shapes: .*state\.memory from"):
        js.testing.check_algorithm(Faulty(fault="shapes"))
    with pytest.raises(ValueError, match="Did you mean 'gradients'"):
        js.testing.check_algorithm(Faulty(), skip="gradient")


@pytest.mark.full
def test_a_sound_algorithm_passes():
    assert js.testing.check_algorithm(Faulty()) is None
    assert not jax.config.jax_enable_x64
