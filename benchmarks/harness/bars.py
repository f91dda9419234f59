"""Figures that a suite must reach. A suite that returns `False` exits with status 1."""


def verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def holds(claim: str, passed: bool) -> bool:
    """Print `claim` with its verdict, and hand that on."""
    print(f"{claim}: {verdict(passed)}", flush=True)
    return bool(passed)
