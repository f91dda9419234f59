"""The arrays of an older checkpoint, as today's format holds them.

Formats 1 and 2 kept the findings inside the solver's state alone, so they are read from there.
"""

import numpy as np

Arrays = dict[str, np.ndarray]


# An array is named by the path of its field. Those of the state are the augmented Lagrangian's.
_RENAMED = {
    "trial.levels": "trial.constraints",
    "trial.shortfall": "trial.violation",
    "state.lead.levels": "state.lead.constraints",
    "state.champion.levels": "state.champion.constraints",
    "state.prices": "state.multipliers",
}


def migrated(format_number: int, arrays: Arrays) -> Arrays:
    arrays = arrays if format_number > 2 else _in_two_layers(format_number, arrays)
    return {_RENAMED.get(name, name): array for name, array in arrays.items()}


def _in_two_layers(format_number: int, arrays: Arrays) -> Arrays:
    if format_number == 1:
        arrays = arrays | _added_since_1(arrays)
    arrays = {name.replace("trial.state", "state", 1): array for name, array in arrays.items()}
    if "owed" in arrays:
        arrays["waiting"] = arrays.pop("owed")[arrays.pop("owed_waiting")]
    return arrays | {f"findings.{name}": array for name, array in _findings(arrays).items()}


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


def _findings(arrays: Arrays) -> Arrays:
    state = {name[6:]: array for name, array in arrays.items() if name.startswith("state.")}
    found = {"nit": arrays["trial.earlier_nit"] + state.get("nit", np.int32(0))}
    if "incumbent.hits" in state:
        found["hits"] = state["incumbent.hits"]
    if "lagrangian.unit" in state:
        found |= {"hits": state["hits"], "multipliers": _multipliers(state)}
    if "catalogue.x" in state:
        found |= _minima(state)
    if "answer.count" in state:
        count, squares = (
            np.where(state["answer.count"] > 0, state[f"answer.{name}"], state[f"assessed.{name}"])
            for name in ("count", "squares")
        )
        with np.errstate(all="ignore"):
            found["stderr"] = np.sqrt(squares / (count * (count - 1)))
    return found


def _multipliers(state: Arrays) -> np.ndarray:
    """In the user's units."""
    unit, units = state["lagrangian.unit"][:, None], state["lagrangian.units"]
    scaled = np.where(state["found"][:, None], state["prices"], state["lagrangian.multipliers"])
    return scaled * unit / np.where(units > 0, units, 1)


def _minima(state: Arrays) -> Arrays:
    """Those that had passed their checks, lowest first; and a best point on a kink."""
    x, hits = state["catalogue.x"], state["catalogue.hits"]
    f = np.where(state["catalogue.standing"] >= 2, state["catalogue.f"], np.inf)
    best = state["incumbent.f"]
    is_missing = ~state["incumbent.unpolished"] & ~np.isclose(f.min(1), best, rtol=1e-8, atol=1e-12)
    x = np.concatenate([x, state["incumbent.x"][:, None]], 1)
    f = np.column_stack([f, np.where(is_missing, best, np.inf)])
    hits = np.column_stack([hits, np.ones_like(hits[:, 0])])
    rows, order = np.arange(len(f))[:, None], np.argsort(f, 1, kind="stable")
    x, f, hits = x[rows, order], f[rows, order], hits[rows, order]
    is_real = f < np.inf
    return {
        "minima.x": np.where(is_real[..., None], x, np.nan),
        "minima.fun": np.where(is_real, f, np.nan),
        "minima.hits": hits * is_real,
    }
