"""The model of errors that last, against its whole covariance matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhq.dependence import serial
from jaxhq.kernels.least_squares import Influence, factor

LENGTHS = np.array([12, 12, 9, 7, 11, 5])


def covariance(model, length):
    """The walk is built from its steps outwards from the middle, of which the first is a half."""
    row = np.arange(length)
    lags, middle = np.abs(row[:, None] - row), length // 2
    steps = np.where(row >= middle, row[:, None] >= row, row[:, None] <= row) * np.sqrt(
        np.where(np.isin(row, [middle - 1, middle]), 0.5, 1)
    )
    parts = [root**lags for root in model.roots] + [steps @ steps.T]
    return np.tensordot(model.variances, parts, 1)


@pytest.fixture
def rows():
    x = np.random.default_rng(0).normal(size=(6, 12, 2)).cumsum(1)
    x *= (np.arange(12) < LENGTHS[:, None])[..., None]
    fit = factor(np.zeros((6, 12)), x, LENGTHS)
    return Influence(LENGTHS, None, fit.basis, fit.inverse, fit.residuals)


@pytest.mark.parametrize("longest", [1024, 4])
def test_its_products_are_those_of_the_matrix(rows, longest, monkeypatch):
    monkeypatch.setattr(serial, "LONGEST_MATRIX", longest)
    model = serial.candidates(12)
    model = model.with_variances(np.random.default_rng(1).random(len(model.variances)))
    products, expected = model.times(rows.weights, LENGTHS), model.expected_products(rows)
    by_row = model.residual_variances(rows.basis, LENGTHS)
    for unit, length in enumerate(LENGTHS):
        errors, basis = covariance(model, length), rows.basis[unit, :, :length]
        maker = np.eye(length) - basis.T @ basis
        residuals = maker @ errors @ maker
        assert_allclose(
            products[unit, :, :length], rows.weights[unit, :, :length] @ errors, atol=1e-9
        )
        assert_allclose(by_row[unit], np.pad(np.diag(residuals), (0, 12 - length)), atol=1e-9)
        sums = [np.trace(residuals, lag) for lag in model.lags]
        assert_allclose(expected[unit] @ model.variances, sums, atol=1e-9)


@pytest.mark.parametrize("part", [0, 6, -1])
def test_white_noise_and_one_other_series_are_recovered(rows, part):
    model, rng = serial.candidates(12), np.random.default_rng(2)
    true = np.append(model.roots == 0, 0.0)
    true[part] = 2
    expected = np.tile(model.expected_products(rows).sum(0), (51, 1, 1))
    seen = expected @ true + 1e-5 * rng.normal(size=expected.shape[:2])
    variances, chances = model.fits(expected, seen)
    assert_allclose(chances @ variances[:, 0], true, atol=0.01)
