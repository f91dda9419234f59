"""The arrays of an older checkpoint, as today's format holds them."""

from typing import NamedTuple

import numpy as np

from esta_jax.core.status import Status

Arrays = dict[str, np.ndarray]

# All that a result reads of the default solver's state.
_OF_THE_RESULT = ("nit", "converged", "incumbent.hits")


class Migrated(NamedTuple):
    """`retired` has the file's own arrays if its solver is no more. What `arrays` lacks is 0."""

    arrays: Arrays
    retired: Arrays | None = None


def migrated(format_number: int, arrays: Arrays) -> Migrated:
    if format_number != 1:
        return Migrated(arrays)
    arrays = arrays | _added_since_1(arrays)
    for prefix in ("trial.state.", "trial.state.inner."):
        if f"{prefix}ledger.debt" in arrays:
            return Migrated(_without_the_lone_searcher(arrays, prefix), arrays)
    return Migrated(arrays)


def _added_since_1(arrays: Arrays) -> Arrays:
    """Format 1 knew no plateau and no wall, so none counts as seen."""
    seeking = arrays["trial.fun"] == np.inf
    added = {"trial.seeking": seeking, "trial.flat": np.zeros_like(seeking)}
    added["trial.earlier_nit"] = np.zeros_like(arrays["trial.steps"])
    if "trial.levels" in arrays:
        zeros = np.zeros_like(arrays["trial.levels"])
        added["trial.state.lagrangian.barrier"] = zeros
        added["trial.state.blocked"] = added["trial.state.passed"] = zeros > 0
    return added


def _without_the_lone_searcher(arrays: Arrays, prefix: str) -> Arrays:
    """Format 1's default. A trial that is `seeking` starts today's at its best point."""
    kept = {
        name: array
        for name, array in arrays.items()
        if not name.startswith(prefix) or name.removeprefix(prefix) in _OF_THE_RESULT
    }
    status, nit = arrays["trial.status"], arrays["trial.state.nit"]
    kept["trial.seeking"] = (status < 0) | (status == Status.MAX_EVALS)
    return kept | {"trial.earlier_nit": nit, "trial.state.nit": np.zeros_like(nit)}
