"""COCO's BBOB functions, with their budget and their targets."""

import numpy as np

TARGETS = 10 ** np.linspace(2, -8, 51)
FUNCTIONS = range(1, 25)


class Finished(Exception):
    """The budget is spent or the last target reached."""


class Counted:
    """A BBOB function that keeps its own count of the budget, and its lowest error."""

    def __init__(self, function: int, n: int, instance: int, budget: int) -> None:
        import cocoex

        self.problem = cocoex.BareProblem("bbob", function, n, instance)
        self.minimum, self.n = self.problem.best_value(), n
        self.budget, self.spent, self.error = budget * n, 0, np.inf

    def __call__(self, x: np.ndarray) -> float:
        if self.spent == self.budget or self.error <= TARGETS[-1]:
            raise Finished
        value = self.problem(x)
        self.spent, self.error = self.spent + 1, min(self.error, value - self.minimum)
        return value
