"""Fits to NIST's measured data. They skip where the files are missing."""

import jax
import numpy as np
import pytest

import esta_jax as ej
from benchmarks.problems import nist


@pytest.mark.parametrize("name", nist.MODELS)
def test_each_model_has_the_certified_residual_at_the_certified_parameters(name, nist_folder):
    data = nist.load(nist_folder, name)
    rss = float(jax.jit(data.fun, static_argnums=1)(data.certified_x, *data.args))
    assert rss == pytest.approx(data.certified_rss, rel=1e-8, abs=1e-20)
    assert data.solved(rss)
    assert not data.solved(1.00001 * rss + 2e-20)


def test_the_box_is_ten_times_the_largest_value_on_the_certified_side(nist_folder):
    data = nist.load(nist_folder, "Nelson")
    np.testing.assert_allclose(data.lower, [0, 0, -0.57701013174])
    np.testing.assert_allclose(data.upper, [25.906836021, 1e-3, 0])


@pytest.mark.parametrize("name", ["Misra1a", "Rat42"])
def test_esta_reaches_the_certified_fit_from_the_box_alone(name, nist_folder):
    data = nist.load(nist_folder, name)
    result = ej.minimize(data.fun, data.lower, data.upper, args=data.args, solver="esta", trials=30)
    assert data.solved(result.fun).sum() >= 27
    np.testing.assert_allclose(np.median(result.x, axis=0), data.certified_x, rtol=1e-5)
