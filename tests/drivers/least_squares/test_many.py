"""Many fits in one call, against SciPy's solver started at the true parameters."""

import _thread

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_swarm as js
from bench.fits import others
from bench.fits.models import MODELS
from jaxopt_swarm.drivers.least_squares import many
from tests.support import full, python, slow

pytestmark = pytest.mark.xdist_group("many fits")
COSINE = MODELS["damped cosine"]
TRUTH, Y = COSINE.data(150, seed=0)
FIELDS = ["x", "cost", "fun", "x_error", "covariance", "status", "nfev", "ambiguous"]


def fit(y, model=COSINE, **options):
    options = {"in_axes": 0, "seed": 0, **options}
    return js.least_squares(model.residuals(jnp), model.bounds, (y,), **options)


def peer(model, start, y, **options):
    bounds, present = np.transpose(model.bounds), ~np.isnan(y)

    def residuals(p):
        return model.residuals(np)(p, y)[present]

    return optimize.least_squares(residuals, start, bounds=bounds, x_scale="jac", **options)


@pytest.mark.parametrize("name", [n if n == "damped cosine" else full(n) for n in MODELS])
def test_they_reach_the_best_fit_with_its_errors(name):
    model = MODELS[name]
    truth, y = model.data(100, seed=0)
    result = fit(y, model)
    peers = [peer(model, *pair, ftol=1e-12) for pair in zip(truth, y, strict=True)]
    costs = np.array([one.cost for one in peers])
    assert np.mean((result.cost <= costs * (1 + 1e-6)) & result.success) >= 0.99
    np.testing.assert_allclose(result.fun[3], model.residuals(np)(result.x[3], y[3]), atol=1e-12)
    scatter, jacobian = 2 * costs[3] / (y.shape[1] - truth.shape[1]), peers[3].jac
    errors = np.sqrt(scatter * np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose(np.sort(result.x_error[3]), np.sort(errors), 1e-3)
    assert result.nfev.min() < result.nfev.max() < 10_000


def test_a_fit_has_the_same_bits_whatever_its_neighbours_and_bad_rows_spoil_only_themselves():
    whole, mixed = fit(Y), Y[::-1].copy()
    mixed[1], mixed[2, 5], mixed[3], mixed[4] = np.nan, np.inf, 1e200, 0
    others, alone = fit(mixed), fit(Y[70:71])
    assert others.status[1:4].tolist() == [2, 2, 2]
    assert np.isnan(others.x[1:4]).all()
    assert "No finite residuals" in others.message
    assert others.undetermined[4].any()
    assert others.nfev[4] < 3 * whole.nfev.mean()
    for name in FIELDS:
        np.testing.assert_array_equal(others[name][::-1][:-5], whole[name][:-5])
        np.testing.assert_array_equal(alone[name][0], whole[name][70])


def test_new_data_of_any_length_compiles_nothing_and_shows_progress(compilations, capsys):
    fit(Y[:2])
    compilations.clear()
    fit(Y[:70].T + 1, in_axes=(1,), seed=1, progress=True)
    assert compilations == []
    assert "70/70" in capsys.readouterr().err


def test_ctrl_c_keeps_the_fits_that_have_ended(monkeypatch):
    store, stored = many.Fits._store, []

    def interrupting(self, *arguments):
        store(self, *arguments)
        if not stored:
            stored.append(True)
            _thread.interrupt_main()

    whole = fit(Y)
    monkeypatch.setattr(many.Fits, "_store", interrupting)
    result = fit(np.tile(Y, (300, 1)))
    ended = result.status != 4
    assert 0 < ended.sum() < len(ended)
    np.testing.assert_array_equal(result.x[ended], np.tile(whole.x, (300, 1))[ended])
    assert np.isnan(result.x[~ended]).all()


@pytest.mark.slow
def test_missing_data_and_a_robust_loss():
    y = Y[:20].copy()
    y[::2, 4::9], y[:, 30] = np.nan, y[:, 30] + 5
    y[1] = np.nan
    options = {"loss": "soft_l1", "f_scale": 0.1}
    result = fit(np.ma.masked_invalid(y), nan_policy="omit", **options)
    assert result.status.tolist() == [0, 2] + [0] * 18
    for row in (0, 2, 3):
        expected = peer(COSINE, TRUTH[row], y[row], ftol=1e-13, **options)
        assert result.cost[row] == pytest.approx(expected.cost, 1e-6)


@pytest.mark.parametrize(("dtype", "plain"), [slow("float32", "0"), full("float64", "1")])
def test_names_shared_args_bounds_and_starts_agree_with_single_fits(dtype, plain, monkeypatch):
    def residuals(p, t, data):
        return p["size"] * jnp.exp(-p["rate"] * t) + p["base"] - data["y"]

    t, rates = np.linspace(0, 4, 20), np.array([0.5, 2, 9])
    y = 2 * np.exp(-rates[:, None] * t) + np.random.default_rng(0).normal(0, 0.02, (3, 20))
    bounds = {"size": (0, 10), "base": (0, 0), "rate": (0.01, 5)}
    options = {"log": ["rate"], "seed": 0}
    x0 = {"size": np.ones(3), "base": np.zeros(3), "rate": np.ones(3)}
    monkeypatch.setenv("JAXOPT_SWARM_PLAIN", plain)
    result = js.least_squares(
        residuals, bounds, (t, {"y": y}), in_axes=(None, 0), x0=x0, dtype=dtype, **options
    )
    assert result.success.all()
    assert result.active_mask["rate"].tolist() == [0, 0, 1]
    for row in range(3):
        single = js.least_squares(residuals, bounds, (t, {"y": y[row]}), **options)
        for name in ("x", "x_error"):
            ours = jax.tree.map(lambda values, row=row: values[row], result[name])
            assert ours == pytest.approx(single[name], 2e-3)
        np.testing.assert_allclose(result.covariance[row], single.covariance, 1e-2)


@pytest.mark.parametrize(
    ("args", "options", "cause"),
    [
        ((Y,), {"in_axes": (None, 0)}, "none for the parameters"),
        ((Y,), {"in_axes": (None,)}, "maps none"),
        ((Y,), {"in_axes": 2}, "axis 2"),
        ((Y, Y[0]), {}, "one size"),
        ((Y[:0],), {}, "at least 1"),
        ((Y,), {"x0": TRUTH[:2]}, "one for each"),
        ((Y,), {"checkpoint": "log"}, "single fit"),
    ],
)
def test_bad_input_names_its_cause(args, options, cause):
    with pytest.raises(ValueError, match=cause):
        js.least_squares(COSINE.residuals(jnp), COSINE.bounds, args, **{"in_axes": 0, **options})


@pytest.mark.full
def test_a_weak_second_tone_is_found():
    model = others.MODELS[0]
    truth, y = model.data(20, seed=0)
    best = np.array([peer(model, *pair).cost for pair in zip(truth, y, strict=True)])
    assert (fit(y, model).cost <= best * (1 + 1e-4)).all()


ON_TWO_DEVICES = """
import numpy as np
from jaxopt_swarm.backend.devices import as_accelerator
from tests.drivers.least_squares.test_many import Y, fit, many

used, work = set(), many.Fits._work
many.Fits._work = lambda self, device, *rest: used.add(device) or work(self, device, *rest)
many._ACCELERATOR_BATCH = (8, 2**20)
with as_accelerator():
    spread = fit(Y[:40])
assert len(used) == 2
np.testing.assert_allclose(spread.cost, fit(Y[:40]).cost, 1e-8)
"""


@pytest.mark.full
def test_an_accelerators_program_runs_on_every_device():
    python("-c", ON_TWO_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=2")


def test_a_numpy_function_is_told_to_use_jax():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        js.least_squares(COSINE.residuals(np), COSINE.bounds, (Y,), in_axes=0)
