"""The command and studies compile a function only if its trace agrees with plain calls of it."""

import json

import numpy as np
import pytest

import esta_jax as ej
from esta_jax.cli import loading, main
from tests.studies.own_study import Blind

FUNCTIONS = """
import contextlib, itertools, math, random
import jax, jax.numpy as jnp, numpy as np

rng, counter = np.random.default_rng(0), itertools.count()
def bowl(x): return ((x - 1) ** 2).sum()

def guarded(x):
    try: return float(bowl(x))
    except Exception: return 1e10
def guarded_in_part(x):  # The part is 0 on nearly all of the box.
    well = 0
    with contextlib.suppress(Exception):
        well = max(0, 1e-3 - math.dist(x, [1, 1]))
    return bowl(x) - well
def guarded_and_mostly_failing(x):
    try: return -math.sqrt(1e-3 - bowl(np.array(x)))
    except Exception: return 1e10
def noisy(x): return bowl(x) + 1e-9 * np.random.normal()
def noisy_by_generator(x): return bowl(x) + 1e-4 * rng.normal()
def seldom_failing(x): return math.nan if random.random() < 1e-6 else bowl(x)
def counting(x): return bowl(x) + 1e-6 * next(counter)
def sorting(x):
    x = 1 - x * x
    x.sort()
    return x[0] + 9 * x[1]
def by_type(x): return bowl(x) if isinstance(x, np.ndarray) else 0.0

def seeded(x): return bowl(x + np.random.default_rng(0).normal())
def only_jax(x): return bowl(x.at[0].add(1))
def guarded_jax(x):
    try: return only_jax(x)
    except Exception: return 1e10
def looping(x): return jax.lax.fori_loop(0, 2, lambda i, total: total + x[i] ** 2, 0.0)
def optional_import(x):
    with contextlib.suppress(ImportError): import no_such_module
    return bowl(x)

def past_the_end(x): return x[0] + x[jnp.int32(2)]
def noisy_jax(x): return only_jax(x) + np.random.normal()
"""
FROM_PYTHON = "guarded guarded_in_part guarded_and_mostly_failing noisy noisy_by_generator "
FROM_PYTHON += "seldom_failing counting sorting by_type"
COMPILED = "bowl seeded only_jax guarded_jax looping optional_import"
BOX = ["--lower", "-5,-5", "--upper", "5"]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "functions.py"
    path.write_text(FUNCTIONS)
    return path


@pytest.mark.parametrize("name", [*FROM_PYTHON.split(), *COMPILED.split()])
@pytest.mark.parametrize("precision", [[], ["--float32"]])
def test_only_a_faithful_trace_is_compiled(name, precision, file, monkeypatch):
    def minimize(*_, jit, **__):
        raise SystemExit(jit)

    monkeypatch.setattr(ej, "minimize", minimize)
    with pytest.raises(SystemExit) as ending:
        main(["run", f"{file}:{name}", *BOX, *precision])
    assert ending.value.code is (name in COMPILED.split())


def test_a_guarded_function_is_solved(file, capsys):
    assert main(["run", f"{file}:guarded", *BOX, "--solver", "esta", "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["x"], 1, atol=1e-6)


def test_a_study_gets_the_true_values_of_a_guarded_function(file):
    problem = ej.problems.Problem("guarded", loading.load(f"{file}:guarded"), [-5, -5], 5)
    (cell,) = ej.studies.compare(Blind(), problem, trials=4, max_evals=200, progress=False).cells
    np.testing.assert_allclose(cell.fun, np.sum((cell.result().x - 1) ** 2, axis=1))


@pytest.mark.parametrize(
    ("name", "more", "word"),
    [
        ("past_the_end", [], "IndexError"),
        ("noisy_jax", [], "jnp.asarray"),
        ("bowl", ["--dim", "1000000000", "--lower", "0"], "limit"),
    ],
)
def test_what_cannot_be_solved_rightly_is_refused(name, more, word, file, capsys):
    with pytest.raises(SystemExit) as ending:
        main(["run", f"{file}:{name}", *BOX, *more])
    assert ending.value.code == 2 and word in capsys.readouterr().err
