"""The picture of a fit: its axis, its grid, and the panels of groups."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import esta_jax as ej
from esta_jax.plots.fits import group_panels
from tests.results.test_fit_report import LABELS, made, separate, sharing

DOSES = np.logspace(-10, -5, 11)


def saturation(x, p):
    return x / (x + p[0])


def line(x, p):
    return p["a"] + p["b"] * x


def curve_of(axes):
    return [one.get_xydata().T for one in axes.lines if one.get_label() == "fit"]


@pytest.mark.parametrize(
    ("x", "scale"),
    [
        (DOSES, "log"),
        (np.append(0, DOSES), "symlog"),
        (np.linspace(0, 1e-7, 2000), "linear"),
        (np.append(np.linspace(0, 3e-8, 30), np.linspace(2e-6, 1e-5, 40)), None),
    ],
)
def test_the_axis_and_the_grid_follow_the_data(x, scale):
    y = saturation(x, [1e-8])
    axes = ej.plots.fit(saturation, x, y, made(np.array([1e-8]), 1), ax=Figure().subplots())
    assert axes.get_xscale() == scale or scale is None
    np.testing.assert_allclose(np.interp(x, *curve_of(axes)[0]), y, atol=1e-3)
    assert axes.get_xlim()[0] < x.min() and x.max() < axes.get_xlim()[1]


@pytest.mark.parametrize(("make", "slopes"), [(separate, [20, 30, 60]), (sharing, [20] * 3)])
def test_each_group_has_its_own_curve_from_one_trace(make, slopes):
    groups, traces = np.repeat(LABELS, [3, 5, 9]), []

    def counted(x, p):
        traces.append(x.shape)
        return line(x, p)

    x = np.arange(17.0)
    panels = ej.plots.fit(counted, x, x, make(), groups=groups, ax=group_panels(3))
    for axes, label, start, slope in zip(panels, LABELS, [2, 3, 6], slopes, strict=True):
        across, values = curve_of(axes)[0]
        np.testing.assert_allclose(values, start + slope * across)
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), x[groups == label])
        assert axes.get_title().splitlines()[0] == label and not axes.title.get_parse_math()
    assert len(traces) == 1


def test_a_group_without_a_fit_shows_its_data_and_its_status():
    result, x = separate(), np.arange(12.0).reshape(2, 6)
    result.fun[2], result.status[2], result.success[2] = np.nan, ej.Status.TOO_FEW_ROWS, False

    def plane(x, p):
        return line(np.asarray(x).sum(0), jax.tree.map(float, p))

    groups = np.tile(LABELS, 2)
    panels = ej.plots.fit(plane, x, x[0], result, groups=groups, ax=group_panels(3))
    assert [len(curve_of(axes)) for axes in panels] == [1, 1, 0]
    assert "TOO_FEW_ROWS" in panels[2].get_title()
    assert panels[2].lines[0].get_ydata().tolist() == [2, 5]


@pytest.mark.thorough
def test_of_very_many_groups_the_first_are_drawn():
    x, result = np.arange(200.0), made(np.ones((100, 1)), np.ones(100), np.arange(100))
    panels = ej.plots.fit(saturation, x, x, result, groups=x // 2, ax=group_panels(100))
    assert panels.shape == (64,) and panels[0].figure.get_suptitle() == "The first 64 of 100 groups"


def test_groups_must_match_the_result():
    x, result = np.arange(3.0), separate()
    for given, options, message in [
        (result, {}, "Pass groups="),
        (result.group("007"), {"groups": LABELS}, "has no groups"),
        (result, {"groups": ["7"] * 3}, "no group .*'7'"),
        (result, {"groups": LABELS, "ax": Figure().subplots()}, "3 axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.plots.fit(line, x, x, given, **options)
    with pytest.raises(ValueError, match=r"result\.group\(label\)"):
        ej.plots.profiles(result)
