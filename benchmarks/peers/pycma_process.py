"""The README's 30 trials in pycma, as a process of its own that imports no JAX."""

import numpy as np


def pycma_trials() -> None:
    """With the box and a batched NumPy objective, each to pycma's own stop."""
    import cma

    def rosenbrock(points: list[np.ndarray]) -> list[float]:
        z = np.array(points) - np.arange(1, 31)
        return np.sum(100 * (z[:, 1:] - z[:, :-1] ** 2) ** 2 + (z[:, :-1] - 1) ** 2, 1).tolist()

    def trial(seed: int) -> float:
        start = np.random.default_rng(seed).uniform(0, 60, 30)
        options = {"bounds": [0, 60], "seed": seed, "verbose": -9}
        return cma.fmin2(None, start, 15, options, parallel_objective=rosenbrock)[1].result.fbest

    print(f"pycma solves {sum(trial(seed) <= 1e-8 for seed in range(1, 31))} of 30 trials.")


if __name__ == "__main__":
    pycma_trials()
