"""Files that the first release wrote with its default solver, which has since been replaced."""

import json
import shutil

import numpy as np
import pytest

import esta_jax as ej
from esta_jax.cli import main
from esta_jax.storage.describing import describe
from tests.api.test_ask_tell import assert_same
from tests.drivers.test_long_runs import STORED, solve, valley


def copied(name, folder):
    return shutil.copy(STORED / f"checkpoint_format_1_{name}.npz", folder)


def test_a_finished_run_returns_its_stored_result(tmp_path):
    stored = ej.Result.load(STORED / "checkpoint_format_1_finished_result.npz")
    path = copied("finished", tmp_path)
    for _ in range(2):
        result = solve(solver="auto", trials=None, checkpoint=path)
        assert result.grad_norm == pytest.approx(stored.grad_norm, abs=1e-10)
        assert_same(result.replace(grad_norm=stored.grad_norm), stored)


@pytest.mark.parametrize("name", ["auto", "constrained_auto"])
@pytest.mark.thorough
def test_the_new_search_goes_on_from_the_best_point(name, tmp_path):
    path, options = copied(name, tmp_path), {}
    if name == "constrained_auto":
        options = {"constraints": ej.Constraint(lambda x: x @ x, upper=2), "trials": None}
    with np.load(path) as file:
        nit, nfev, fun = (file[f"trial.{field}"] for field in ("state.nit", "nfev", "fun"))
    first = solve(solver="auto", checkpoint=path, max_evals=400, **options)
    assert np.all(first.nit >= nit) and np.all(first.nfev > nfev) and np.all(first.fun <= fun)
    last = solve(solver="auto", checkpoint=path, **options)
    assert np.all(last.success) and np.all(last.nit > first.nit)
    np.testing.assert_allclose(last.fun, solve(solver="auto", **options).fun, 1e-6, 1e-12)


@pytest.mark.parametrize("name", ["waiting", "sweeping", "rotating"])
def test_points_that_wait_for_tell_are_kept(name, tmp_path):
    path, points = (
        copied(name, tmp_path),
        np.load(STORED / f"checkpoint_format_1_{name}_points.npy"),
    )
    with np.load(path) as file:
        paid = file["trial.nfev"][0] + len(file["journal"])
        lowest = min(file["trial.fun"][0], file["journal"][:, -1].min())

    def opened():
        return ej.AskTell((-5, -5, -5), 5, checkpoint=path)

    search = opened()
    np.testing.assert_allclose(search.ask(), points, atol=1e-5)
    assert search.result().nfev == paid and search.result().fun == lowest
    search.tell(points[0], valley(points[0]))
    with pytest.raises(ValueError, match="told already"):
        search.tell(points[0], 0.0)

    search = opened()
    np.testing.assert_allclose(search.ask(), points[1:], atol=1e-5)
    search.tell(points[1:], [-1.0] + [valley(x) for x in points[2:]])
    result = opened().result()
    assert result.nfev == paid + len(points) and result.fun == -1
    np.testing.assert_array_equal(result.x, points[1])
    assert len(search.ask()) > 0


CURVES = """
import jax.numpy as jnp, numpy as np
def compiled(x, p): return p["a"] * (1 - jnp.exp(-p["rate"] * x))
def plain(x, p): return float(p["a"]) * (1 - np.exp(-float(p["rate"]) * x))
"""


@pytest.mark.parametrize("curve", ["compiled", "plain"])
def test_the_fit_command_goes_on(curve, tmp_path, capsys):
    (tmp_path / "model.py").write_text(CURVES)
    (tmp_path / "data.csv").write_text("x,y\n1,44.1\n2,78.6\n4,133\n8,191.2\n16,230.5\n")
    files = [f"{tmp_path}/model.py:{curve}", f"{tmp_path}/data.csv"]
    options = [
        "--param",
        "a=0:1e3",
        "--param",
        "rate=0:1",
        "--trials",
        "2",
        "--json",
        "--checkpoint",
    ]
    main(["fit", *files, *options, copied(f"fit_{curve}", tmp_path)])
    report = json.loads(capsys.readouterr().out)
    assert report["success"]
    assert report["parameters"] == pytest.approx({"a": 240.04099, "rate": 0.20037188})
    assert report["standard_errors"] == pytest.approx({"a": 0.8881871, "rate": 0.001776193})


def test_a_missing_patience_means_1():
    assert describe(ej.Auto()) == {"class": "Auto", "tol": 1e-10}
    assert describe(ej.Auto(patience=2))["patience"] == 2
