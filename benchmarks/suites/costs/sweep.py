"""A sweep of ESTA's beta under one `vmap`, beside a separate call for each value.

    python -m benchmarks sweep

Sixteen values by 30 seeds, on Rosenbrock's function at n = 10 with 20,000 evaluations. The sweep
must compile once, and the separate calls only for the first value. Those use other seeds, and at no
value may a rank-sum test tell their results from the sweep's, at 5% with Bonferroni's correction.
"""

import argparse

import jax
import numpy as np
import scipy.stats

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed

BETAS, TRIALS, LEVEL = np.geomspace(0.01, 10, 16), 30, 0.05


def run(options: argparse.Namespace) -> bool:
    jax.config.update("jax_enable_x64", True)
    problem, compiled = ej.problems.get("rosenbrock", 10), []

    def note(event: str, _seconds: float, **_details: object) -> None:
        compiled.extend([event] * event.endswith("/backend_compile_duration"))

    def solve(beta: float, key: int = 0) -> jax.Array:
        given = {"solver": ej.ESTA(tol=None, beta=beta), "key": key, "max_evals": 20_000}
        return ej.minimize(problem.fun, problem.lower, problem.upper, trials=TRIALS, **given).fun

    jax.monitoring.register_event_duration_secs_listener(note)
    swept, in_one = timed(lambda: np.asarray(jax.jit(jax.vmap(solve))(BETAS)))
    for_the_sweep = len(compiled)
    first, in_first = timed(lambda: np.asarray(solve(BETAS[0], key=1)))
    compiled.clear()
    later, in_later = timed(lambda: [np.asarray(solve(beta, key=1)) for beta in BETAS[1:]])

    apart = np.array([first, *later])
    p = scipy.stats.ranksums(swept, apart, axis=1).pvalue
    table = Table({"beta": ".3g", "median f, swept": ".3g", "separate": ".3g", "p": ".2f"})
    for row in zip(BETAS, np.median(swept, 1), np.median(apart, 1), p, strict=True):
        table.row(*row)
    print(f"The sweep took {in_one:.1f} s, and the separate calls {in_first + in_later:.1f} s.")
    return all(
        [
            holds(f"compilations of the sweep: {for_the_sweep}", for_the_sweep == 1),
            holds(f"compilations for 15 further values: {len(compiled)}", not compiled),
            holds(f"the smallest of 16 p-values: {p.min():.3f}", p.min() > LEVEL / len(BETAS)),
        ]
    )
