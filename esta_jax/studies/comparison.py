"""Solvers side by side."""

import os
from typing import Any

from esta_jax.studies import inputs, runner
from esta_jax.studies.design import Budget, Design
from esta_jax.studies.store import Store
from esta_jax.studies.study import Study


def compare(
    solvers: Any,
    problems: Any,
    dims: Any = 30,
    *,
    trials: int = 30,
    seed: int = 0,
    max_evals: Budget = None,
    target: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    devices: Any = None,
    instances: Any = None,
) -> Study:
    """Run every solver on every problem in every dimension.

    Each cell is one call of `minimize` with `key=seed`. One that raises an error is listed in
    `Study.failures`, and the rest go on.

    The suite `"bbob"` has a cell for each of its 24 functions. As in COCO, each trial of such a
    cell runs on another instance, solvers get no gradient, and `target` is an error, `f - f_min`.

    Args:
        solvers: Names and `Solver` objects, or a dict of them by label.
        problems: Built-in names or ranges such as `"F1-F15"`, the suite `"bbob"` or a part of it
            such as `"bbob_f1-f5"`, `Problem` objects, and functions from a dimension to a
            `Problem`. One that JAX cannot trace faithfully is called with NumPy arrays.
        dims: One dimension or several. A `Problem` object keeps its own.
        trials: Independent runs in each cell.
        seed: The seed of every cell.
        max_evals: The cap for each trial: a number, or a function of the dimension. The default is
            that of `minimize`, which is not the same for all solvers.
        target: Stop a trial once its value is at or below this.
        out: A folder that gets each cell as it ends. Cells found there are not run again, and a
            folder of other settings or other code is refused.
        progress: Whether to show the progress and the time left on standard error.
        devices: The devices to spread each cell's trials over, as in `minimize`.
        instances: The BBOB instances that the trials take in turn, as numbers or as a text such as
            `"1-5,71-80"`. The default is 1 to `trials`.

    Examples:
        >>> study = compare(["sta"], "sphere", 2, trials=3, max_evals=500, progress=False)
        >>> study["sta", "sphere", 2].evals.tolist()
        [500, 500, 500]
    """
    store = Store(out)
    design = Design.create(
        inputs.read_solvers(solvers),
        inputs.read_problems(problems, inputs.read_dims(dims)),
        store,
        trials=trials,
        seed=seed,
        max_evals=max_evals,
        target=target,
        instances=None if instances is None else inputs.read_instances(instances),
    )
    return runner.run([(design, store)], progress, devices)[0]
