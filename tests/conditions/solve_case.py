"""One case in a process of its own: with the compiler's settings as shipped, under a memory cap.

Every route minimizes the squared distance to a known centre, and must return that centre.
"""

import gc
import json
import os
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import esta_jax as ej

MOST_BYTES = 2 * 2**30
STDERR = 0.1


def cap_memory():
    """JAX reserves far more addresses than it uses, so a limit on those would not do."""
    while psutil.Process().memory_info().rss < MOST_BYTES:
        time.sleep(0.1)
    print("The case passed its memory cap.", file=sys.stderr, flush=True)
    os._exit(1)


def typed(values, kind):
    if kind == "python":
        return values.tolist()
    array = values.astype(np.float32 if kind.endswith("32") else np.float64)
    return jnp.asarray(array) if kind.startswith("jax") else array


def flat(tree, xp=jnp):
    return xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def distance(x, centre, xp=jnp):
    return xp.sum((flat(x, xp) - flat(centre, xp)) ** 2)


class Routes:
    """Each returns a result whose every `x` is to be the centre."""

    def __init__(self, n, bounds, x0, args, pytrees):
        def given(values, kind):
            if not pytrees:
                return typed(values, kind)
            rest = {"rest": typed(values[1:], kind)} if n > 1 else {}
            return {"first": typed(values[0], kind)} | rest

        self.centre, ones = np.linspace(0.5, 2, n), np.ones(n)
        lower, upper = ("numpy32", "jax64") if bounds == "mixed" else (bounds, bounds)
        self.box = given(-5 * ones, lower), given(5 * ones, upper)
        self.options = {"x0": x0 and given(-3 * ones, x0), "args": (given(self.centre, args),)}
        self.twice = typed(np.repeat([STDERR, -STDERR], n) + np.tile(self.centre, 2), args)

    def plain(self, **more):
        return ej.minimize(distance, *self.box, **self.options | more)

    def trials(self):
        return self.plain(trials=3)

    def in_jit(self):
        return jax.jit(lambda args: self.plain(args=args))(self.options["args"])

    def in_vmap(self):
        return jax.vmap(lambda key: self.plain(key=key))(jax.random.split(jax.random.key(0)))

    def outside(self):
        return ej.minimize(lambda x, c: distance(x, c, np), *self.box, jit=False, **self.options)

    def ask_tell(self):
        search = ej.AskTell(*self.box, x0=self.options["x0"])
        while not search.done:
            points = search.ask()
            rows = np.column_stack(jax.tree.leaves(points))
            search.tell(points, np.sum((rows - flat(self.options["args"], np)) ** 2, 1))
        return search.result()

    def constraints(self):
        """The free minimum lies beyond the limit, straight out from the centre."""
        limit = ej.Constraint(lambda x, centre: jnp.mean(flat(x) - flat(centre)), upper=0)

        def beyond(x, centre):
            return distance(flat(x) - 1, centre)

        return ej.minimize(beyond, *self.box, constraints=limit, **self.options)

    def noise(self):
        def noisy(x, key, centre):
            return distance(x, centre) + 1e-4 * jax.random.normal(key)

        return ej.minimize(noisy, *self.box, stochastic=True, **self.options)

    def curve_fit(self):
        """Each parameter is measured twice."""
        rows = np.tile(np.arange(len(self.centre)), 2)
        return ej.curve_fit(
            lambda t, x: jnp.tile(flat(x), 2) + 0 * t, rows, self.twice, *self.box,
            x0=self.options["x0"],
        )  # fmt: skip

    def least_squares(self):
        def residuals(x, measured):
            return jnp.tile(flat(x), 2) - jnp.asarray(measured)

        return ej.least_squares(residuals, *self.box, **self.options | {"args": (self.twice,)})

    def max_likelihood(self):
        def log_likelihood(x, centre):
            return -distance(x, centre) / (2 * STDERR**2)

        return ej.max_likelihood(log_likelihood, *self.box, **self.options)


def check(route, n, x64, bounds, x0, args, pytrees):
    jax.config.update("jax_enable_x64", x64)
    routes = Routes(n, bounds, x0, args, pytrees)
    result = getattr(routes, route)()

    arrays = [kind for kind in (bounds, x0) if kind not in (None, "python")]
    is_float32 = not x64 or (arrays and all(kind.endswith("32") for kind in arrays))
    leaves = jax.tree.leaves(result.x)
    assert {leaf.dtype for leaf in leaves} == {np.dtype("f4" if is_float32 else "f8")}
    assert isinstance(result.x, dict) == pytrees

    ends = [ej.Status.CONVERGED, *[ej.Status.NOISY] * (route == "noise")]
    assert np.all(np.isin(result.status, ends)), result
    x = np.hstack([np.reshape(leaf, (result.fun.size, -1)) for leaf in leaves])
    tolerance = 0.02 if route == "noise" else 3e-3 if is_float32 else 1e-5
    if route == "constraints":  # f is n there, and its rounding hides a step this long.
        tolerance = max(tolerance, np.sqrt(4 * np.finfo(x.dtype).eps * n))
    np.testing.assert_allclose(x - routes.centre, 0, atol=tolerance)
    if route in ("curve_fit", "least_squares", "max_likelihood"):
        np.testing.assert_allclose(flat(result.stderr, np), STDERR, rtol=1e-3)


if __name__ == "__main__":
    gc.set_threshold(100_000, 20, 100)
    threading.Thread(target=cap_memory, daemon=True).start()
    check(**json.loads(sys.argv[1]))
