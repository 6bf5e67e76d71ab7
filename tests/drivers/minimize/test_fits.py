"""Sums of squares, whose valleys are narrow and whose parameters span decades."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxopt_swarm as js
from bench.fits.nist import FITS, problem
from bench.minimize.nist import run


def fit(name, **options):
    residuals, bounds, args = problem(name)
    with np.errstate(all="ignore"):
        return js.minimize(lambda b: np.sum(residuals(b, *args) ** 2), bounds, **options)


@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "Lanczos3", "MGH09", "MGH10"])
def test_a_descent_in_a_curved_valley_is_finished(name):
    solved, _ = run(name, 0)
    assert solved


@pytest.mark.full
def test_most_of_nists_fits_are_solved():
    assert sum(run(name, 0)[0] for name in FITS) >= 22


@pytest.mark.parametrize(("name", "seed"), [("MGH10", 0), ("MGH10", 1), ("MGH09", 0)])
def test_no_other_method_descends_from_a_point_said_to_have_converged(name, seed):
    result = fit(name, tol=1e-9, seed=seed)
    if result.message.startswith("Converged"):
        residuals, bounds, args = problem(name)
        further = least_squares(residuals, result.x, bounds=np.transpose(bounds), args=args)
        assert result.fun == pytest.approx(2 * further.cost, rel=1e-4)
    else:
        assert result.nfev >= 10_000


def test_agreement_is_not_called_convergence_without_a_descent():
    result = js.minimize(lambda x: x @ x, [(-1, 2)] * 2, tol=1e-3, polish=False, seed=0)
    assert "No descent has checked" in result.message


def test_the_message_says_whether_the_budget_cut_the_search_short():
    assert "max_evals while still improving" in fit("Lanczos2", max_evals=2000, seed=0).message
    assert fit("Misra1a", max_evals=2000, seed=0).message.startswith("Finished.")
