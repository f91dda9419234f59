"""Sensor network localization and Lennard-Jones clusters, against their plain formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import esta_jax as ej
from esta_jax.problems import Localization, lennard_jones

ANCHORS = [(0, 0), (4, 0), (0, 3)]
TO_ANCHORS = [(0, 0, 5.0), (0, 1, 3.0), (0, 2, 4.0)]


def plain_misfit(network):
    def fun(x):
        points = jnp.concatenate([network.positions(x), network.anchors.astype(x.dtype)])
        squared = jnp.sum((points[network.edges[:, 0]] - points[network.edges[:, 1]]) ** 2, axis=1)
        return jnp.sum((squared - network.distances**2) ** 2)

    return network, fun


def plain_energy(atoms):
    def fun(x):
        first, second = np.triu_indices(atoms, 1)
        r = jnp.linalg.norm(x.reshape(-1, 3)[first] - x.reshape(-1, 3)[second], axis=1)
        return 4 * jnp.sum(r**-12 - r**-6)

    return lennard_jones(atoms), fun


@pytest.mark.quick
@pytest.mark.parametrize(
    "make",
    [
        lambda: plain_misfit(Localization.random(13, 4, radio_range=0.8, noise=0.1, space_dim=3)),
        lambda: plain_energy(5),
    ],
    ids=["localization", "cluster"],
)
def test_values_and_derivatives_are_those_of_the_formula(make):
    problem, formula = make()
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (2, 3, problem.lower.size))

    def forms(fun, x):
        one = x[0, 0]
        batch_gradient = jax.grad(lambda points: jax.vmap(fun)(points).sum())(x[0])
        nested = jax.vmap(jax.vmap(fun))(x)
        return fun(one), nested, jax.value_and_grad(fun)(one), batch_gradient, jax.hessian(fun)(one)

    ours, plain = jax.jit(lambda x: (forms(problem.fun, x), forms(formula, x)))(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-11), ours, plain)
    narrow = jax.eval_shape(jax.value_and_grad(problem.fun), x[0, 0].astype(np.float32))
    assert {leaf.dtype for leaf in narrow} == {np.dtype(np.float32)}
    with pytest.raises(ValueError, match=f"must hold {problem.lower.size} coordinates"):
        problem.fun(np.zeros(4))


def test_the_standard_and_hard_instances():
    standard, hard = (ej.problems.get(name, 200) for name in ("Localization", "localization_hard"))
    corners = set(itertools.product((0, 1), repeat=2))
    assert set(map(tuple, hard.anchors)) == corners
    assert set(map(tuple, standard.anchors)) == corners | {(0, 0.5), (0.5, 0), (1, 0.5), (0.5, 1)}
    points = np.concatenate([standard.true_positions, standard.anchors])
    apart = np.linalg.norm(points[:100, None] - points, axis=2)
    np.testing.assert_array_equal(standard.edges, np.argwhere(np.triu(apart <= 0.3, 1)))
    assert jax.jit(standard.fun)(standard.x_min) < 1e-28


def test_a_large_network_holds_no_table_of_all_pairs():
    network = Localization.random(1000, 50, radio_range=0.1, seed=1)
    program = jax.jit(jax.value_and_grad(network.fun)).lower(network.x_min).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * len(network.edges) < 8 * 1000**2
    assert np.abs(program(network.x_min)[1]).max() < 1e-14


def test_noise_is_relative_and_leaves_the_network_as_it_is():
    exact, noisy = Localization.random(), Localization.random(noise=0.05)
    assert np.std(noisy.distances / exact.distances) == pytest.approx(0.05, rel=0.1)
    assert noisy.f_min is None
    assert not np.array_equal(exact.x_min, Localization.random(seed=1).x_min)


def test_position_error_is_the_root_mean_square_distance():
    network = Localization.random(4, radio_range=1)
    moved = network.x_min + np.array([3, 4, 0, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(network.position_error(np.stack([network.x_min, moved])), [0, 2.5])


def test_own_measurements_are_solved():
    to_anchors = [*TO_ANCHORS, (1, 0, 2**0.5), (1, 1, 10**0.5)]
    network = Localization.from_measurements(
        ANCHORS, [(1, 0, 13**0.5)], to_anchors, 0, (5, 4), true_positions=[(4, 3), (1, 1)]
    )
    result = ej.minimize(network.fun, network.lower, network.upper, solver="esta", trials=4)
    assert network.position_error(result.best().x) < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"anchors": [0, 1]}, "anchors must be a table"),
        ({"anchors": [(0, 0), (1,)]}, "rows of one length"),
        ({"anchors": [(0, 1j)]}, "real numbers"),
        ({"sensor_distances": [(0, 1, np.nan)]}, r"sensor_distances\[0\].*not finite"),
        ({"sensor_distances": [(0, 1, 1), (0, 1, -1)]}, r"sensor_distances\[1\].*negative"),
        ({"sensor_distances": [(0, 0.5, 1)]}, "whole numbers"),
        ({"sensor_distances": [(0, 0, 1)]}, "is one sensor"),
        ({"sensor_distances": [(0, 1)]}, "two indices and a distance"),
        ({"sensor_distances": [(0, 10**12, 1)]}, "Sensor 1 has no measurement"),
        ({"sensor_distances": [(1, 2, 1)]}, "from sensor 1 to an anchor"),
        ({"anchor_distances": [(0, 3, 1)]}, "anchor past the last"),
        ({"anchor_distances": []}, "Sensor 0 has no measurement"),
        ({"lower": 10}, "above upper"),
        ({"upper": (1, 2, 3)}, "upper must be finite, of shape"),
        ({"true_positions": [(1, 2), (3, 4)]}, "true_positions must have shape"),
    ],
)
def test_bad_measurements_are_refused(change, message):
    good = {"anchors": ANCHORS, "sensor_distances": [], "anchor_distances": TO_ANCHORS}
    with pytest.raises((ValueError, TypeError), match=message):
        Localization.from_measurements(**good | {"lower": 0, "upper": 9} | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Localization.random(radio_range=0.01), "Raise radio_range"),
        (lambda: Localization.random(noise=-1), "noise must be"),
        (lambda: Localization.random(anchors="corner"), "Did you mean 'corners'"),
        (lambda: Localization.random(anchors=[(0, 0, 0)]), "space_dim is 2"),
        (lambda: ej.problems.get("lennard_jones", 13), "For 13 atoms, use 39"),
        (lambda: ej.problems.get("localization", 5), "multiple of 2"),
    ],
)
def test_bad_instances_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_relaxed_icosahedron_has_the_known_energy():
    cluster, golden = ej.problems.get("lennard_jones", 39), (1 + 5**0.5) / 2
    shell = [np.roll((0, a, b * golden), k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
    start = 0.57 * np.ravel([np.zeros(3), *shell])
    relaxed = scipy.optimize.minimize(jax.jit(jax.value_and_grad(cluster.fun)), start, jac=True)
    assert relaxed.fun == pytest.approx(cluster.f_min, abs=1e-6)
    assert jax.jit(cluster.fun)(np.zeros(39)) == np.inf
