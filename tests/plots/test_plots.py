"""Pictures, notebook tables and frames."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import esta_jax as ej
from esta_jax.cli import main

SPHERE = ej.problems.get("sphere", 2)
BOX = SPHERE.lower, SPHERE.upper


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result():
    return ej.minimize(SPHERE.fun, *BOX, solver="esta", trials=5)


def test_convergence_ends_at_the_median_and_keeps_a_label_as_text(result, ax):
    assert ej.plots.convergence({"_a $b^$": result}, f_min=-1, ax=ax) is ax
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([int(result.nfev.max()), 1])
    assert ax.get_legend().get_texts()[0].get_text() == r" _a \$b^\$"
    ax.figure.draw_without_rendering()


def test_solved_counts_the_trials_at_the_target(result, ax):
    target = float(np.sort(result.fun)[1])
    shares = ej.plots.solved(result, target, ax=ax).lines[0].get_ydata()
    assert (shares[0], shares[-1]) == (0, np.mean(np.asarray(result.fun) <= target))


def test_the_path_ends_at_the_minimum_and_the_factors_at_tol(ax):
    path = ej.plots.landscape(SPHERE.fun, *BOX, ax=ax).lines[0].get_xydata()
    np.testing.assert_allclose(path[-1], SPHERE.x_min, atol=1e-6)
    alpha = ej.plots.factors(SPHERE.fun, *BOX, ax=Figure().subplots()).lines[0].get_ydata()
    assert (alpha[0], alpha[-1]) == (2, 1e-8)


def test_rotation_fills_the_unit_disc(ax):
    cloud, centre = (line.get_xydata() for line in ej.plots.candidates("rotation", ax=ax).lines)
    assert 0.99 < np.linalg.norm(cloud - centre, axis=1).max() <= 1


def test_sensors_are_drawn_where_they_are_estimated(ax):
    network = ej.problems.Localization.random(10, radio_range=0.7)
    lines = ej.plots.sensors(network, network.x_min + 0.1, ax=ax).lines
    np.testing.assert_allclose(lines[1].get_xydata() - lines[0].get_xydata(), 0.1)


def test_what_cannot_be_drawn_is_refused(result, ax):
    with pytest.raises(ValueError, match="no history"):
        ej.plots.convergence(result.replace(history=None), ax=ax)
    with pytest.raises(ValueError, match="two free coordinates"):
        ej.plots.landscape(jnp.sum, [0, 0, 0], 1, ax=ax)


@pytest.mark.parametrize("command", ["run sphere --solver esta", "compare esta --problems sphere"])
def test_the_commands_draw(command, tmp_path):
    main([*command.split(), "--dim", "2", "--trials", "5", "--plot", str(tmp_path / "a.svg")])
    assert "sphere, n = 2" in (tmp_path / "a.svg").read_text()


def test_tables_escape_names_and_frames_hold_each_trial(result):
    study = ej.studies.compare({"<b>": "esta"}, "sphere", 2, trials=5, progress=False)
    named = result.replace(x={"<b>": result.x})
    for shown in (study, named):
        assert "&lt;b&gt;" in shown._repr_html_() and "<b>" not in shown._repr_html_()
        np.testing.assert_array_equal(shown.to_frame()["fun"], result.fun)
    np.testing.assert_array_equal(named.to_frame()["x['<b>'][1]"], result.x[:, 1])


@pytest.mark.thorough
def test_each_profile_meets_the_threshold_at_the_ends_of_its_interval():
    x, y = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1])
    result = ej.curve_fit(lambda x, p: p[0] + p[1] * x, x, y, [-9, -9], 9, intervals=0.9)
    for i, axes in enumerate(ej.plots.profiles(result)):
        ends = [result.interval.lower[i], result.interval.upper[i]]
        np.testing.assert_allclose(np.interp(ends, *axes.lines[0].get_data()), 1, 1e-3)
    assert i == 1
