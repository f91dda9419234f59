"""`esta-jax fit` with groups, robust losses and logarithms, on straight lines."""

import csv
import json

import numpy as np
import pytest
from scipy import optimize, stats

from esta_jax.cli import main

X = np.arange(5.0)
YS = {"007": np.array([1.1, 2.9, 5.2, 6.8, 9.1]), "=1+1": np.array([4.0, 5.2, 7.9, 9.1, 10.5])}
ROWS = [f"{label},{x},{y}" for label, ys in YS.items() for x, y in zip(X, ys, strict=True)]


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("def line(x, p): return p['start'] + p['rate'] * x")

    def run(rows, options):
        (tmp_path / "d.csv").write_text("\n".join(["name,x,y", *rows]))
        box = "--param=start=-9:9", "--param=rate=0.01:9", "--trials=1"
        assert main(["fit", "m.py:line", "d.csv", *box, *options.split()]) == 0
        return capsys.readouterr().out

    return run


def written(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_group_gets_a_row_and_a_panel(fit, tmp_path):
    rows = [*ROWS, "NA,1,2", "empty,1,"]
    printed = fit(rows, "--group name --log rate --out o.csv --plot o.png")
    assert [line.split()[0] for line in printed.splitlines()[-4:]] == [*YS, "NA", "empty"]
    table, report = written(tmp_path / "o.csv"), json.loads(fit(rows, "--group name --json"))
    assert [row["group"] for row in table] == ["007", "'=1+1", "NA", "empty"]
    assert [entry["group"] for entry in report["groups"]] == [*YS, "NA", "empty"]
    for y, row, entry in zip(YS.values(), table, report["groups"], strict=False):
        line = stats.linregress(X, y)
        expected = pytest.approx([line.slope, line.stderr, line.rvalue**2], rel=1e-5)
        assert [float(row[n]) for n in ("rate", "rate_standard_error", "r_squared")] == expected
        rate = entry["parameters"]["rate"], entry["standard_errors"]["rate"]
        assert [*rate, entry["r_squared"]] == expected
    assert [table[2][name] for name in ("status", "rate", "rows")] == ["TOO_FEW_ROWS", "", "1"]
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_a_shared_slope_is_the_mean_of_the_slopes(fit, tmp_path):
    printed = fit(ROWS, "--group name --shared rate --intervals 0.95 --out o.csv --plot o.svg")
    assert printed.count("rate") == 1
    rate = np.mean([stats.linregress(X, y).slope for y in YS.values()])
    for y, row in zip(YS.values(), written(tmp_path / "o.csv"), strict=True):
        assert float(row["rate_lower"]) < float(row["rate"]) == pytest.approx(rate)
        assert float(row["start"]) == pytest.approx(np.mean(y - rate * X), abs=1e-5)


def test_a_robust_loss_is_scipys_and_the_measures_are_written(fit, tmp_path):
    y = np.append(YS["007"][:4], 30)
    rows = [f"a,{x},{value}" for x, value in zip(X, y, strict=True)]
    report = json.loads(fit(rows, "--loss soft_l1 --f-scale 0.5 --json --out o.csv"))
    peer = optimize.least_squares(
        lambda p: p[0] + p[1] * X - y, [1, 2], loss="soft_l1", f_scale=0.5
    )
    assert list(report["parameters"].values()) == pytest.approx(peer.x, rel=1e-3)
    assert report["loss"] == pytest.approx(2 * peer.cost)
    first = written(tmp_path / "o.csv")[0]
    assert [*first] == ["parameter", "value", "standard_error", "note", "r_squared", "aic", "bic"]
    explained = 1 - np.sum(peer.fun**2) / np.sum((y - y.mean()) ** 2)
    assert float(first["r_squared"]) == report["r_squared"] == pytest.approx(explained, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shared rate", "needs --group"),
        ("--group name --shared slope", "slope is no --param"),
        ("--log start", "lower bound above 0"),
        ("--f-scale 2", "needs a robust --loss"),
        ("--group name --checkpoint c.npz", "cannot be combined"),
        ("--group y", "--group names a column of --y"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message, fit, capsys):
    with pytest.raises(SystemExit, match="2"):
        fit(ROWS, options)
    assert message in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_warnings_are_in_the_commands_terms(fit, tmp_path, capsys):
    fit([*ROWS, "bad,7,1", "bad,8,2"], "--group name")
    (tmp_path / "n.py").write_text(
        "def line(x, p): return p['start'] + p['rate'] * x + 0 // (len(x) - 2)"
    )
    box = "--param=start=-9:9", "--param=rate=0.01:9", "--trials=1", "--group=name"
    assert main(["fit", "n.py:line", "d.csv", *box, "--loss=soft_l1", "--f-scale=0.05"]) == 0
    raised, scale = capsys.readouterr().err.splitlines()
    assert raised.startswith("esta-jax fit: warning: The model raised an error in 1 of 3 groups")
    assert "In the group bad it was ZeroDivisionError: " in raised
    assert "the first of 2: --f-scale 0.05 takes most residuals for outliers" in scale
