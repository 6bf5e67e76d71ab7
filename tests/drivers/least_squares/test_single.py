"""One fit, against NIST's certified values, closed forms and SciPy."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_swarm as js
from bench.fits import nist
from tests.support import full, slow

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, T.shape)
Y = 2 * np.exp(-0.7 * T) + NOISE
BOX = [(0, 10), (0, 5)]


def decay(p, y=Y):
    return p[0] * np.exp(-p[1] * T) - y


def fit(residuals=decay, bounds=BOX, args=(), **options):
    return js.least_squares(residuals, bounds, args, **{"seed": 0, **options})


TIERS = {"BoxBOD": pytest.param, "Rat43": pytest.param, "Hahn1": slow, "MGH10": slow}


@pytest.mark.parametrize("name", [TIERS.get(name, full)(name) for name in nist.FITS])
def test_nists_certified_fit_and_standard_errors(name):
    result = js.least_squares(*nist.problem(name), seed=0)
    assert nist.is_solved(name, result.cost)
    assert result.success
    # Lanczos1's residuals are rounding errors, and so are its standard errors.
    assert nist.error_of_errors(name, result.x_error) < (1e-2 if name == "Lanczos1" else 1e-3)
    assert not result.undetermined.any()
    assert not result.active_mask.any()


def test_a_line_has_the_closed_forms_covariance_and_every_call_is_counted():
    points = []
    result = fit(lambda p: points.append(p) or p[0] * T + p[1] - Y, [(-9, 9), (0, 9)])
    slopes, covariance = np.polyfit(T, Y, 1, cov=True)
    np.testing.assert_allclose(result.x, slopes, 1e-6)
    np.testing.assert_allclose(result.covariance, covariance, 1e-6)
    np.testing.assert_array_equal(result.fun, result.x[0] * T + result.x[1] - Y)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2)
    assert len(points) == result.nfev
    assert ((np.array(points) >= [-9, 0]) & (np.array(points) <= 9)).all()
    assert not result.ambiguous


@pytest.mark.parametrize("xp", [np, jnp])
def test_names_logarithms_and_a_fixed_parameter(xp):
    def residuals(p):
        return p["size"] * xp.exp(-p["rate"] * T) + p["base"] - Y

    bounds = {"size": (0, 10), "base": (0, 0), "rate": (1e-3, 1e3)}
    result = fit(residuals, bounds, log=["rate"])
    x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y)
    assert result.x == pytest.approx({"size": x[0], "rate": x[1], "base": 0}, 1e-5)
    assert result.x_error["rate"] == pytest.approx(covariance[1, 1] ** 0.5, 1e-4)
    np.testing.assert_allclose(result.covariance[::2, ::2], covariance, 1e-4)
    assert result.x_error["base"] == 0
    assert (result.njev > 0) == (xp is jnp)


def test_it_names_parameters_that_are_not_determined():
    def residuals(p):
        return p["a"] * p["b"] * np.array([math.exp(-p["rate"] * t) for t in T]) - Y

    result = fit(residuals, {"a": (0.1, 9), "b": (0.1, 9), "rate": (0, 5), "idle": (0, 1)})
    assert result.undetermined == {"a": True, "b": True, "rate": False, "idle": True}
    assert "Not determined by the data: a, b, idle." in result.message
    assert result.x_error["a"] == np.inf
    assert result.x_error["rate"] == pytest.approx(fit().x_error[1], 1e-4)


def test_it_stops_early_but_later_if_the_residuals_show_a_pattern():
    assert 1.5 * fit().nfev < fit(args=(np.cos(T / 3),)).nfev < 5000


def test_it_names_a_parameter_on_a_bound():
    result = fit(bounds=[(0, 10), (0, 0.5)])
    assert result.success
    assert result.active_mask.tolist() == [0, 1]
    assert "On a bound: x[1]." in result.message
    shape = np.exp(-0.5 * T)
    np.testing.assert_allclose(result.x, [shape @ Y / (shape @ shape), 0.5], 1e-6)


def test_it_gives_the_other_fit_that_is_as_good():
    result = fit(lambda p: decay([p[0], p[1] ** 2]), [(0, 10), (-3, 3)])
    assert result.ambiguous
    np.testing.assert_allclose(result.other_x, result.x * [1, -1], 1e-4)
    assert "about as good" in result.message


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss):
    y = Y + 3 * np.isin(np.arange(30), [4, 20])
    result = fit(args=(y,), loss=loss, f_scale=0.1)
    peer = optimize.least_squares(decay, [2, 0.7], args=(y,), loss=loss, f_scale=0.1, ftol=1e-14)
    assert result.success
    assert result.cost == pytest.approx(peer.cost, 1e-7)
    np.testing.assert_allclose(result.x, peer.x, 1e-4)
    np.testing.assert_allclose(result.x_error, fit().x_error, 0.6)


def test_missing_data_is_left_out_only_on_request():
    present = np.arange(30) % 7 != 3
    expected = fit(lambda p: decay(p)[present])
    for y in (np.where(present, Y, np.nan), np.ma.array(Y, mask=~present)):
        with pytest.raises(ValueError, match=r"4 of the 30 residuals.*nan_policy='omit'"):
            fit(args=(y,))
        result = fit(args=(y,), nan_policy="omit")
        np.testing.assert_allclose([result.x, result.x_error], [expected.x, expected.x_error], 1e-5)
        np.testing.assert_array_equal(np.isnan(result.fun), ~present)


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_a_model_cannot_gain_by_being_undefined_at_some_data(nan_policy):
    def residuals(p):
        return np.where(4 - p[1] + 1 < T, np.nan, decay(p))

    np.testing.assert_allclose(fit(residuals, nan_policy=nan_policy).x, fit().x, 1e-5)


def test_no_finite_value_and_too_few_residuals():
    nothing = fit(lambda p: np.full(3, np.nan), max_evals=200)
    assert (nothing.status, nothing.success) == (2, False)
    exact = fit(lambda p: p - 1)
    np.testing.assert_allclose(exact.x, 1)
    assert np.isnan(exact.x_error).all()
    assert "too few residuals" in exact.message


@pytest.mark.parametrize("max_evals", [16, 60, 150, 400])
def test_a_descent_that_the_budget_cuts_short_is_not_called_converged(max_evals):
    residuals, bounds, args = nist.problem("Lanczos3")
    for seed in range(3):
        result = js.least_squares(residuals, bounds, args, seed=seed, max_evals=max_evals + 14)
        assert result.nfev <= max_evals + 14
        if result.success:
            peer = optimize.least_squares(
                residuals, result.x, bounds=np.transpose(bounds), args=args, gtol=1e-15
            )
            assert peer.cost > 0.99 * result.cost


def test_x0_is_tried_and_float32_residuals_are_noticed():
    needle = fit(lambda p: 1 - np.exp(-(((p - 3.21) / 1e-4) ** 2)), [(0, 9)], x0=[3.2101])
    assert needle.x[0] == pytest.approx(3.21, abs=1e-6)
    single = fit(lambda p: decay(p).astype(np.float32))
    np.testing.assert_allclose([single.x, single.x_error], [fit().x, fit().x_error], 1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "hubber"}, "huber"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"nan_policy": "drop"}, "omit"),
        ({"bounds": [(1, 1), (2, 2)]}, "nothing to fit"),
        ({"bounds": [(0, np.inf), (0, 1)]}, "finite"),
        ({"x0": [20, 1]}, "outside its bounds"),
        ({"max_evals": 3}, "max_evals"),
        ({"residuals": lambda p: np.ones(2 + (p[0] > 1))}, "as many values"),
        ({"residuals": lambda p: np.zeros(0)}, "no values"),
        ({"residuals": lambda p: p * 1j}, "complex"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**options)
