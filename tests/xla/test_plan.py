"""Trials are grouped to fit in memory, and refused only where one alone cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from esta_jax.inputs.objective import Objective
from esta_jax.runners.objective_programs import ObjectivePrograms
from esta_jax.runners.stepped import SteppedRunner
from esta_jax.xla import plan
from esta_jax.xla.placement import Placement
from tests.landscapes import bowl

BOX = (-5, -5, -5), 5


class Gpu:
    platform = "gpu"

    def __init__(self, statistics):
        self.memory_stats = lambda: statistics


@pytest.mark.parametrize("statistics", [None, {}, {"bytes_limit": 0}])
def test_a_device_that_does_not_tell_its_memory_refuses_nothing(statistics, monkeypatch):
    monkeypatch.setattr(Placement, "device", Gpu(statistics))
    plan.check_memory(2**45, Placement("gpu"))
    # Even a small GPU is to hold a group.
    assert 1 < plan.make_plan(plan.Load(1, 2**26), 1000, Placement("gpu")).size <= 32


@pytest.fixture
def sizes(monkeypatch):
    """Of the chunks that begin, under a GPU's plan."""
    begun, begin = [], SteppedRunner.begin
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        SteppedRunner, "begin", lambda self, *a: begun.append(self.size) or begin(self, *a)
    )
    return begun


def relaxed(x, length):
    """Its gradient keeps at least eight arrays of 500 numbers for each step."""

    def step(u, _):
        for _ in range(8):
            u = jnp.sin(u * x[1])
        return u, None

    return lax.scan(step, x[0] * jnp.linspace(0, 1, 500), length=length)[0].mean()


@pytest.mark.thorough
def test_groups_follow_the_compilers_figure(sizes, monkeypatch):
    monkeypatch.setattr(Objective, "numbers", lambda *_: 1)  # An estimate that is far too low.
    taken, table = [], ObjectivePrograms._run
    monkeypatch.setattr(
        ObjectivePrograms, "_run", lambda self, *a: taken.append(a[0].result()) or table(self, *a)
    )
    monkeypatch.setattr(plan, "_memory", lambda _: 2**25)
    result = ej.minimize(lambda x: bowl(x) + 1e-9 * relaxed(x, 2), *BOX, trials=10, max_evals=60)
    assert max(program.memory_analysis().temp_size_in_bytes for program in set(taken)) <= 2**24
    assert 1 < sizes[0] < 10
    np.testing.assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.thorough
def test_groups_are_halved_when_the_device_runs_out(sizes, monkeypatch, tmp_path):
    advance = SteppedRunner.advance

    def crowded(self, block):
        if self.size > 5:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
        return advance(self, block)

    monkeypatch.setattr(SteppedRunner, "advance", crowded)
    result = ej.minimize(bowl, *BOX, trials=10, checkpoint=tmp_path / "run.npz")
    assert (sizes[0], sizes[-1]) == (10, 5) and result.success.all()
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.thorough
def test_a_fit_of_many_points_is_judged_by_what_it_takes(monkeypatch):
    monkeypatch.setattr(plan, "_memory", lambda _: 2**26)
    t = np.linspace(0, 1, 100_000)  # With its Jacobian, one point takes 2.4 MB.
    fit = ej.curve_fit(lambda t, p: p[0] * jnp.exp(-p[1] * t), t, 2 * np.exp(-3 * t), [0, 0], 9)
    np.testing.assert_allclose(fit.x, [2, 3])


def test_inside_jit_all_that_a_scan_keeps_counts(monkeypatch):
    # Each of four descents keeps at least eight arrays of 4 MB.
    monkeypatch.setattr(plan, "_memory", lambda _: 100 * 10**6)
    with pytest.raises(ValueError, match=r"^One trial needs about"):
        jax.eval_shape(lambda: ej.minimize(relaxed, [0, 0], 1, args=(1000,)))
