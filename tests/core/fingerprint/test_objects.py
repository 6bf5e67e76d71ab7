"""A snapshot changes with anything that a function can reach, and with nothing else."""

import array
import collections
import dataclasses
import functools
import io
import itertools
import random
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxopt_swarm as js
from jaxopt_swarm.core.fingerprint.digests import differing, digests_of
from jaxopt_swarm.core.fingerprint.objects import snapshot

SETTINGS = types.ModuleType("settings")
SETTINGS.rate = SETTINGS.unread = 1


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 1.0


class Secretive:
    rate = 1

    def __getstate__(self):
        return {}


def nested(depth):
    return functools.reduce(lambda inner, _: [inner], range(depth), [])


def innermost(chain):
    while chain:
        (chain,) = chain
    return chain


def put(index, item):
    return lambda value: value.__setitem__(index, item)


def set_rate(value):
    value.rate = 2


# For each kind of data: how to make it, and how to change it in place.
CHANGES = {
    "deque": (lambda: collections.deque([0], maxlen=1), lambda value: value.append(1)),
    "array": (lambda: array.array("d", [0]), put(0, 1)),
    "bytearray": (lambda: bytearray(3), put(0, 1)),
    "big array": (lambda: np.zeros((400, 500)).T, put((250, 250), 1e-300)),
    "array of objects": (lambda: np.array(["a", None]), put(0, "b")),
    "mask": (lambda: np.ma.array([1.0, 2]), put(0, np.ma.masked)),
    "long list": (lambda: [[0] for _ in range(999)], lambda value: value[-1].append(0)),
    "deep list": (lambda: nested(3000), lambda value: innermost(value).append(0)),
    "long dict": (lambda: dict.fromkeys(range(999), 0), put(998, 1)),
    "text": (lambda: {"mode": "a"}, put("mode", "b")),
    "defaultdict": (lambda: collections.defaultdict(int, a=1), put("a", 2)),
    "set": (lambda: {"a", "b"}, lambda value: value.symmetric_difference_update("bc")),
    "slots": (Slotted, set_rate),
    "own getstate": (Secretive, set_rate),
    "class attribute": (lambda: type("Model", (), {"rate": 1})(), lambda v: set_rate(type(v))),
    "namespace": (lambda: types.SimpleNamespace(rate=1), set_rate),
    "module": (lambda: types.ModuleType("mine"), set_rate),
    "function attribute": (lambda: lambda: 0, set_rate),
    "frame": (lambda: pd.DataFrame({"y": [1.0, 2], "name": ["a", "b"]}), put("y", 1000.0)),
    "series": (lambda: pd.Series(["a", "b"], dtype="category"), put(0, "b")),
    "sparse": (lambda: scipy.sparse.csr_array(np.eye(3)), put((1, 1), 2)),
    "counter": (itertools.count, next),
    "iterator": (lambda: iter([1, 1]), next),
    "buffer": (io.StringIO, lambda value: value.write("a")),
    "numpy generator": (lambda: np.random.default_rng(0), lambda value: value.random()),
    "python generator": (lambda: random.Random(0), lambda value: value.random()),
    "jax array": (lambda: [jax.device_put(1.0)], put(0, jax.device_put(2.0))),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_in_place_is_seen(kind):
    make, change = CHANGES[kind]
    data = make()
    # The wrapper claims to be a function of this library.
    function = functools.wraps(js.problems.get("sphere", 2).fun)(lambda x: data)
    root = (jax.jit(functools.partial(function)), ())
    before = snapshot(root)
    assert snapshot(root) == before
    change(data)
    assert snapshot(root) != before


def test_of_a_module_only_what_is_read_counts(monkeypatch):
    def reads():
        return SETTINGS.rate

    def passes_on():
        return vars(SETTINGS)

    before = snapshot(reads), snapshot(passes_on)
    monkeypatch.setattr(SETTINGS, "unread", 2)
    assert (snapshot(reads) == before[0], snapshot(passes_on) == before[1]) == (True, False)
    monkeypatch.setattr(SETTINGS, "rate", 2)
    assert snapshot(reads) != before[0]


def test_what_cannot_be_read_is_never_equal():
    def imports():
        import tests.support

        return tests.support

    with open(__file__) as file:
        for data in (file, threading.Lock(), (n for n in range(3)), imports, lambda: globals()):
            function = functools.partial(print, data)
            assert snapshot(function).hidden
            assert snapshot(function) != snapshot(function)


def pure_functions():
    import equinox as eqx
    import flax.linen as nn
    from flax import nnx
    from jax.numpy import add, sin

    class Net(nn.Module):
        @nn.compact
        def __call__(self, x):
            return nn.Dense(1, use_bias=False)(nn.relu(x))

    class Scaled(eqx.Module):
        scale: jax.Array
        activation: object = jax.nn.relu

        def __call__(self, x):
            return self.activation(self.scale * x)

    table, net = np.ones(2, "f"), Net()
    weights = {"params": {"Dense_0": {"kernel": jnp.ones((2, 1))}}}
    layer = nnx.Linear(2, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    yield lambda x: add(sin(x), table)
    yield jax.jit(jax.grad(lambda x: jax.vmap(jnp.cos)(x) @ table))
    yield functools.partial(net.apply, weights)
    yield layer
    yield Scaled(jnp.ones(2))
    yield eqx.filter_jit(Scaled(jnp.ones(2)))
    yield js.problems.get("rastrigin", 2).fun


@pytest.mark.slow
def test_pure_jax_functions_are_comparable():
    for function in pure_functions():
        before = snapshot((function, ()))
        jax.eval_shape(function, np.ones(2, "f"))
        assert before.hidden is None
        assert snapshot((function, ())) == before, function


def test_a_function_that_gives_way_to_another_kind_of_callable_differs():
    plain, bound = (digests_of({"fun": f}) for f in (lambda x: x, functools.partial(max, 0)))
    assert differing(plain, bound)
    assert differing(bound, plain)
    assert not differing(plain, plain)
