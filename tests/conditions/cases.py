"""The conditions under which users call, and a few cases that hold every pair of them."""

import itertools
import random

ARRAYS = ["python", "numpy32", "numpy64", "jax32", "jax64"]
FACTORS = {
    "route": [
        *("plain", "trials", "in_jit", "in_vmap", "outside", "ask_tell", "constraints", "noise"),
        *("curve_fit", "least_squares", "max_likelihood"),
    ],
    "n": [range(1, 2), range(2, 13), range(13, 33), range(33, 130), range(130, 131)],
    "x64": [False, True],
    "bounds": ["python", "numpy32", "numpy64", "jax32", "mixed"],
    "x0": [None, "python", "numpy32", "jax32", "jax64"],
    "args": ARRAYS,
    "pytrees": [False, True],
}


def pairs(case):
    return set(itertools.combinations(case.items(), 2))


def all_pairs():
    levels = [[(name, level) for level in own] for name, own in FACTORS.items()]
    return {pair for two in itertools.combinations(levels, 2) for pair in itertools.product(*two)}


def covering(seed=0):
    """Greedily: of many drawn cases, the one that holds the most pairs not yet held."""
    draw, missing, cases = random.Random(seed), all_pairs(), []
    while missing:
        # Every draw holds the first pair that is missing, so each case makes progress.
        held = dict(min(missing, key=repr))
        drawn = [
            {name: held.get(name, draw.choice(own)) for name, own in FACTORS.items()}
            for _ in range(300)
        ]
        cases.append(max(drawn, key=lambda case: len(pairs(case) & missing)))
        missing -= pairs(cases[-1])
    return cases


def sized(cases, seed=0):
    """With one size out of each case's range."""
    draw = random.Random(seed)
    return [case | {"n": draw.choice(case["n"])} for case in cases]
