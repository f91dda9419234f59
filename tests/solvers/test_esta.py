"""ESTA and EXSTA against the published algorithms, judged by the points that they evaluate."""

import functools
import itertools

import jax
import numpy as np
import pytest
from jax import lax
from scipy import stats

import esta_jax as ej
from tests.landscapes import LOWER, UPPER, Spy, assert_status, bowl, solve

EPSILON = np.finfo(float).eps
FACTORS = [2, *(10.0**-k for k in range(9))]
START = np.array([60.0, -35, 20, 45])


def valley(x):
    return np.sum([1, 3, 10, 30] * (x - [4, -3, 2, 5]) ** 2, axis=-1)


@functools.cache
def iterations(solver, most=500):
    """`(state before, points evaluated, state after)` for each iteration of the public loop."""
    # An open box, so that no candidate is redrawn.
    spy, box = Spy(valley), ej.Box.create(np.full(4, -np.inf), np.inf, START)
    step = jax.jit(lambda key, state: solver.step(key, state, spy, box))
    state = jax.device_get(jax.jit(lambda key: solver.init(key, spy, box, START))(key_of(0)))
    assert spy.take().tolist() == [START.tolist()]
    record = []
    while len(record) < most and not solver.done(state):
        before, state = state, jax.device_get(step(key_of(1 + len(record)), state))
        record.append((before, spy.take(), state))
    return record


def key_of(number):
    return np.array([1, number], np.uint32)


def entries(archive):
    """Oldest first."""
    return list(np.asarray(recall(archive, np.arange(100)))[: archive.size][::-1])


recall = jax.jit(ej.Archive.recall)


def lowest(best, candidates):
    points = np.vstack([best, candidates])
    return points[valley(points).argmin()]


def remembered(archive, best):
    return archive if np.array_equal(archive[-1], best) else [*archive, best][-100:]


def follows(steps, directions, factor):
    """Whether each step is at most `factor` times one of `directions`, forward or back."""
    squared = np.maximum(np.sum(directions**2, axis=1), 1e-300)
    r = np.clip(steps @ directions.T / squared, -factor, factor)
    return np.abs(steps[:, None] - r[..., None] * directions).max(axis=2).min(axis=1) < 1e-11


def orders(steps, best, archive, factor):
    """Which steps a first-order translation could make, and which a second-order one."""
    archive = np.array(archive)
    pairs = (archive[:, None] - archive).reshape(-1, best.size)
    return follows(steps, best - archive, factor), follows(steps, pairs, factor)


def assert_normal(values):
    assert stats.kstest(np.concatenate(values, axis=None), "norm").pvalue > 1e-4


def replay(before, points, samples=30):
    """`(incumbent, archive, steps)` for each of ESTA's four operators, and the final two."""
    best, archive, batches = before.best, entries(before.archive), []
    for candidates in np.split(points, [samples, 2 * samples, 4 * samples]):
        batches.append((best, archive, candidates - best))
        best = lowest(best, candidates)
        archive = remembered(archive, best)
    return batches, best, archive


def test_esta_starts_with_every_factor_at_two_and_never_changes_beta_or_delta():
    record = iterations(ej.ESTA())
    first = record[0][0]
    assert (first.alpha, first.gamma, first.fbest) == (2, 2, valley(START))
    np.testing.assert_array_equal(entries(first.archive), [START])
    assert all(state.beta == state.delta == 2 for _, _, state in record)


def test_esta_selects_and_archives_after_each_of_its_four_operators():
    for number, (before, points, after) in enumerate(iterations(ej.ESTA()), start=1):
        _, best, archive = replay(before, points)
        assert (len(points), after.nit, after.fbest) == (150, number, valley(best))
        np.testing.assert_array_equal(after.best, best)
        np.testing.assert_array_equal(entries(after.archive), archive)


def test_esta_applies_the_operators_in_the_published_order_and_forms():
    radii, normals = [], {form: [] for form in range(4)}
    for before, points, _ in iterations(ej.ESTA()):
        (_, _, rotation), (grown, _, expansion), (moved, _, axesion), _ = replay(before, points)[0]
        radii.append(np.linalg.norm(rotation, axis=1) / before.alpha)
        assert np.all(np.count_nonzero(axesion, axis=1) == 1)
        normals[0].append(expansion[:15] / grown / before.gamma)
        normals[1].append(expansion[15:] / before.gamma)
        normals[2].append(np.sum(axesion[:30] / moved, axis=1) / 2)
        normals[3].append(np.sum(axesion[30:], axis=1) / 2)
    assert stats.kstest(np.ravel(radii), "uniform").pvalue > 1e-4
    for values in normals.values():
        assert_normal(values)


@pytest.mark.parametrize(("model", "first_order"), [("hybrid", 15), ("first", 30), ("second", 0)])
def test_each_model_translates_in_its_own_orders(model, first_order):
    record = iterations(ej.ESTA()) if model == "hybrid" else iterations(ej.ESTA(model=model), 8)
    only_second = []
    for before, points, _ in record[:8]:
        best, archive, steps = replay(before, points)[0][3]
        first, second = orders(steps, best, archive, 2)
        assert second.all()
        only_second.append(~first)
    np.testing.assert_array_equal(np.any(only_second, axis=0), np.arange(30) >= first_order)


def test_esta_adapts_alpha_and_gamma_by_the_table():
    rows = set()
    for before, _, after in iterations(ej.ESTA()):
        step = np.abs(after.best - before.best).max()
        row = sum(step > edge for edge in (1e-8, 0.01, 1))
        assert after.alpha == after.gamma == [1e-8, step, 1, min(2, step)][row]
        rows.add(row)
    assert rows == {0, 1, 2, 3}


def test_esta_stops_when_an_iteration_at_the_smallest_radius_stalls():
    record = iterations(ej.ESTA())
    stalled = np.array([before.fbest - after.fbest <= EPSILON for before, _, after in record])
    smallest = np.array([before.alpha <= 1e-8 for before, _, _ in record])
    assert np.flatnonzero(stalled & smallest).tolist() == [len(record) - 1]
    assert record[-1][2].fbest < 1e-13


def test_exsta_searches_ten_factors_and_repeats_the_best_ten_times():
    radii, axis_moves, kept = [], [], set()
    for before, points, after in iterations(ej.EXSTA()):
        assert len(points) == 3000
        best, archive = before.best, entries(before.archive)
        for operator, batches in enumerate(np.split(points, [600, 1200, 2400])):
            batches = np.split(batches, 20)
            outcomes = [valley(batch).min() for batch in batches[:10]]
            chosen = FACTORS[np.argmin(outcomes)] if min(outcomes) < valley(best) else 1
            kept.add(chosen)
            for turn, factor in enumerate([*FACTORS, *[chosen] * 10]):
                steps = batches[turn] - best
                if operator == 0:
                    radii.append(np.linalg.norm(steps, axis=1) / factor)
                elif operator == 2:
                    assert np.count_nonzero(steps, axis=1).max() == 1
                    axis_moves += [steps[:30] @ (1 / best) / factor, steps[30:].sum(1) / factor]
                elif operator == 3:
                    first, second = orders(steps, best, archive, factor)
                    assert first[:15].all()
                    assert second[15:].all()
                if turn == 9:
                    best = lowest(best, np.concatenate(batches[:10]))
                    archive = remembered(archive, best)
                elif turn > 9:
                    best = lowest(best, batches[turn])
        np.testing.assert_array_equal(after.best, best)
        np.testing.assert_array_equal(entries(after.archive), archive)
    assert len(kept) > 3
    assert stats.kstest(np.ravel(radii), "uniform").pvalue > 1e-4
    assert_normal(axis_moves)


def test_exsta_stops_after_its_first_stalled_iteration():
    drops = [before.fbest - after.fbest for before, _, after in iterations(ej.EXSTA())]
    assert min(drops[:-1]) > EPSILON >= drops[-1]


@pytest.mark.parametrize(("name", "nit"), [("esta", 2), ("exsta", 1)])
def test_a_constant_costs_the_fewest_iterations_that_the_rule_allows(name, nit):
    # ESTA's first iteration stalls too, but with alpha = 2.
    result = solve(name, "constant")
    assert np.all((result.nit == nit) & (result.nfev == 30_000) & (result.ngev == 0))


@pytest.mark.parametrize(
    ("configured", "each"),
    [
        (ej.ESTA(samples=1), 1 + 2 + 2 + 2),
        (ej.ESTA(samples=7, model="first"), 7 + 8 + 14 + 7),
        (ej.EXSTA(samples=5, tol=1e-3), (5 + 10) * (5 + 6 + 10 + 6)),
    ],
    ids=["one sample", "one model", "five factors"],
)
def test_an_odd_sample_size_rounds_each_half_up(configured, each):
    result = ej.minimize(bowl, LOWER, UPPER, solver=configured, history=False)
    assert result.success
    assert result.nfev == 1 + result.nit * each


def test_nfev_is_the_true_count_and_a_cut_batch_gives_the_best_point_within_the_budget():
    spy = Spy(valley)

    def run(max_evals):
        result = ej.minimize(spy, np.full(4, -9), 9, solver="esta", max_evals=max_evals)
        return jax.device_get(result), spy.take()

    whole, points = run(None)
    assert whole.nfev == len(points)
    for max_evals in itertools.chain(range(1, 160, 7), [len(points)]):
        result = run(max_evals)[0]
        np.testing.assert_array_equal(result.x, lowest(points[0], points[:max_evals]))
        assert result.success == (max_evals == len(points))


def test_a_looser_tol_stops_sooner_and_none_spends_the_budget():
    strict = solve("esta")
    assert np.all(solve(ej.ESTA(tol=1e-3)).nfev < strict.nfev)
    endless = solve(ej.ESTA(tol=None), max_evals=3 * strict.nfev.max())
    assert_status(endless, ej.Status.MAX_EVALS)
    assert np.all(endless.nfev == 3 * strict.nfev.max())


@pytest.mark.parametrize("name", ["esta", "exsta"])
def test_redrawing_only_creeps_toward_a_bound(name):
    x = solve(name, centre=[7, 1, 1], max_evals=2000).x[:, 0]
    assert np.all((x > 4.5) & (x < 5))


@pytest.mark.quick
def test_your_own_while_loop_under_vmap():
    esta, box = ej.ESTA(), ej.Box.create(LOWER, UPPER)

    def run(key):
        def step(state):
            return esta.step(jax.random.fold_in(key, state.nit + 1), state, bowl, box)

        return lax.while_loop(lambda state: ~esta.done(state), step, esta.init(key, bowl, box))

    states = jax.jit(jax.vmap(run))(np.array([key_of(1), key_of(2)]))
    assert np.all(np.abs(np.asarray(states.best)) < 1e-6)
    assert isinstance(states, ej.State)
