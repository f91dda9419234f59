"""The public calls under users' conditions, which the rest of the suite sets aside for speed."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conditions import cases

COVERING = cases.covering()
PLAINEST = {"x64": False, "bounds": "numpy64", "x0": None, "args": "numpy64", "pytrees": False}


def solve(case):
    command = [sys.executable, "-m", "tests.conditions.solve_case", json.dumps(case)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def name(case):
    return "-".join(map(str, case.values()))


def test_the_cases_hold_every_pair_of_conditions():
    assert set().union(*map(cases.pairs, COVERING)) == cases.all_pairs()


@pytest.mark.conditions
@pytest.mark.parametrize("case", cases.sized(COVERING), ids=name)
def test_the_centre_is_found(case):
    solve(case)


def test_float32_bounds_under_x64():
    solve(PLAINEST | {"route": "plain", "n": 3, "x64": True, "bounds": "numpy32"})


@pytest.mark.thorough
@pytest.mark.parametrize(("route", "n"), [("plain", 20), ("trials", 21), ("curve_fit", 20)])
def test_sizes_whose_products_are_unrolled_compile_in_little_memory(route, n):
    solve(PLAINEST | {"route": route, "n": n})
