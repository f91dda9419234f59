"""Ctrl-C, taken at a moment when nothing is lost by it."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from esta_jax.results.result import Result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `minimize`.

    Attributes:
        result: The best so far, or `None` if the search had not begun. Trials that were still
            running have the status `INTERRUPTED`.
    """

    def __init__(self, result: Result | None = None) -> None:
        super().__init__("minimize was interrupted. The best so far is this exception's result.")
        self.result = result
        _exit_as_on_ctrl_c()


@functools.cache
def _exit_as_on_ctrl_c() -> None:
    """Python gives a subclass of `KeyboardInterrupt` that ends a script the status of an error."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        report(kind, error, traceback)
        if isinstance(error, Interrupted) and not (hasattr(sys, "ps1") or sys.flags.inspect):
            sys.exit(128 + signal.SIGINT)

    sys.excepthook = hook


@contextlib.contextmanager
def as_interrupted() -> Iterator[None]:
    """Within the block, Ctrl-C raises `Interrupted` even before there is a result."""
    try:
        yield
    except Interrupted:
        raise
    except KeyboardInterrupt:
        raise Interrupted from None


@contextlib.contextmanager
def deferred(note: Callable[[], None]) -> Iterator[None]:
    """Within the block, a signal that would raise `KeyboardInterrupt` calls `note` instead.

    A second Ctrl-C raises as usual. A second SIGTERM does not: schedulers repeat it.
    """

    def handle(number: int, _frame: Any) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
        note()

    taken = []
    if threading.current_thread() is threading.main_thread():
        signals = (signal.SIGINT, signal.SIGTERM)
        taken = [s for s in signals if signal.getsignal(s) is signal.default_int_handler]
    try:
        for number in taken:
            signal.signal(number, handle)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
