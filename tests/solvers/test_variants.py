"""Subclasses of ESTA and EXSTA with other operators, or another rule for the factors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

BOX = (-5, -5, -5), 5
NEEDLE = np.array([1.25, -3.5, 4])


def haystack(x):
    """Only a step to the needle itself finds it."""
    return jnp.where(jnp.all(x == NEEDLE), -1.0, jnp.sum(x**2))


def jump(key, state, samples, *, box, to=NEEDLE):
    return box.redraw(key, jnp.asarray(to)[None])


@dataclasses.dataclass(frozen=True)
class Jumping(ej.ESTA):
    reach: float = 1.0

    def operators(self):
        return [*super().operators(), ej.Operator(jump, to=self.reach * NEEDLE)]


def variant(change, base=ej.ESTA, **settings):
    class Variant(base):
        def operators(self):
            return change(super().operators())

    return Variant(**settings)


def with_rule(rule):
    class Variant(ej.ESTA):
        def update_factors(self, state):
            return rule(state)

    return Variant()


def run(solver, **options):
    return ej.minimize(haystack, *BOX, solver=solver, **options)


def by_ask_and_tell(solver):
    search = ej.AskTell(*BOX, solver=solver, max_evals=400)
    while not search.done:
        points = search.ask()
        search.tell(points, [float(haystack(x)) for x in points])
    return search.result()


def thorough(route, name):
    return pytest.param(route, id=name, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(lambda solver: run(solver, trials=2), id="plain"),
        thorough(lambda solver: run(solver, jit=False, max_evals=400), "jit=False"),
        thorough(by_ask_and_tell, "AskTell"),
        thorough(lambda s: run(s, constraints=ej.Constraint(jnp.sum, upper=2)), "constraints"),
    ],
)
def test_an_added_operator_takes_part(route):
    assert np.all(route(Jumping()).fun == -1)


@pytest.mark.thorough
def test_a_variants_setting_can_be_swept():
    lowest = jax.jit(jax.vmap(lambda reach: run(Jumping(reach=reach)).fun))(np.array([0.5, 1]))
    np.testing.assert_allclose(lowest, [0, -1], atol=1e-12)


def one_iteration(solver):
    """The state after it, and the points that it evaluated."""
    points, box, key = [], ej.Box.create(np.full(3, -5.0), 5), jax.random.key(0)

    def spy(x):
        jax.debug.callback(points.append, x)
        return haystack(x)

    state = solver.init(key, haystack, box, np.ones(3))
    state = jax.jit(lambda state: solver.step(key, state, spy, box))(state)
    jax.effects_barrier()
    return state, np.array(points)


def twice_as_many(key, state, samples, *, box):
    return ej.operators.rotation(key, state, 2 * samples, box=box)


@pytest.mark.parametrize(
    ("change", "base", "count"),
    [
        (lambda four: [four[3], four[0]], ej.ESTA, 4 + 3),
        (lambda four: [four[2], ej.Operator(twice_as_many), ej.Operator(jump)], ej.ESTA, 6 + 6 + 1),
        (lambda four: [ej.Operator(jump)], ej.EXSTA, 10 + 10),
    ],
)
def test_an_iteration_evaluates_what_its_operators_draw(change, base, count):
    result = run(variant(change, base, samples=3), x0=np.zeros(3))
    assert result.success and result.nfev == 1 + count * int(result.nit)


def test_both_forms_get_their_keywords_and_a_box_that_clips():
    def outward(key, state, samples, *, box, additive, by):
        return box.redraw(key, jnp.where(additive, box.upper + by, state.best / by)[None])

    solver = variant(lambda _: [ej.Operator(outward, True, by=4)], boundary="clip")
    np.testing.assert_array_equal(one_iteration(solver)[1], [[0.25] * 3, [5] * 3])


def test_another_rule_sets_the_factors_and_the_stopping_test_stays():
    halving = with_rule(lambda state: state.replace(alpha=state.alpha / 2, delta=3))
    state, _ = one_iteration(halving)
    assert (state.alpha, state.beta, state.gamma, state.delta) == (1, 2, 2, 3)
    # From the minimum every iteration stalls, and the 29th is the first with 2 / 2^k <= 1e-8.
    result = run(halving, x0=np.zeros(3))
    assert result.status == ej.Status.CONVERGED and result.nit == 29


@pytest.mark.thorough
def test_a_checkpoint_goes_on_with_its_own_variant_alone(tmp_path):
    options = {"trials": 2, "checkpoint": tmp_path / "run.npz"}
    run(Jumping(reach=0.5), max_evals=400, **options)
    with pytest.raises(ValueError, match="solver"):
        run(ej.ESTA(), **options)
    resumed, whole = run(Jumping(reach=0.5), **options), run(Jumping(reach=0.5), trials=2)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.thorough
def test_a_study_tells_a_variant_from_esta_and_from_an_edited_one(tmp_path):
    def study(*solvers):
        return ej.studies.compare(solvers, "sphere", dims=3, trials=2, max_evals=500, out=tmp_path)

    for _ in range(2):
        cells = study("esta", variant(lambda four: four[1:])).cells
        assert {cell.solver for cell in cells} == {"esta", "Variant"}
    for edited in (variant(lambda four: four[:0:-1]), with_rule(lambda state: state)):
        with pytest.raises(ValueError, match="Variant"):
            study(edited)


def drawing(points):
    return lambda _: [ej.Operator(lambda key, state, samples, box: points)]


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (variant(lambda four: None), r"Variant.operators\(\) must return a list"),
        (variant(lambda four: four[0]), "must return a list"),
        (variant(lambda four: []), "at least one ej.Operator"),
        (variant(lambda four: [*four, jump]), r"jump.*must be ej.Operator\(draw\)"),
        (variant(lambda four: [ej.Operator("rotation")]), "not a callable"),
        (variant(lambda four: [ej.Operator(lambda key, state, samples: 0)]), "box="),
        (variant(lambda four: [ej.Operator(jump, True)]), "additive"),
        (variant(lambda four: [ej.Operator(jump, 0.5)]), "in_both_forms must be"),
        (variant(lambda four: [ej.Operator(jump, True, additive=True)]), "only one"),
        (variant(drawing(np.ones(3))), r"shape \(candidates, 3\).*not \(3,\)"),
        (variant(drawing(np.ones((0, 3)))), "at least one candidate"),
        (variant(drawing(None)), "not None"),
        (with_rule(lambda state: None), "update_factors must return state.replace"),
        (with_rule(lambda state: state.replace(gamma=state.best)), "shape of gamma"),
    ],
)
def test_a_slip_in_a_variant_is_named(solver, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(solver)
