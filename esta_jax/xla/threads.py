"""Work on other threads, and the one kind of process in which JAX cannot work at all.

`ThreadPoolExecutor` takes no work once the main thread has ended, so these are plain threads.
"""

import concurrent.futures
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_first_process: list[int] = []
_unfinished: set[Future[Any]] = set()
# How long a fork waits for them. It may hold a lock that one of them needs.
_FORK_SECONDS = 60


def count_cores() -> int:
    # Not loky's count: loky cannot be imported by a thread that has outlived the main one.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(work: Callable[..., T], *args: Any) -> Future[T]:
    """On a thread of its own. Whoever waits for it still hears Ctrl-C."""
    (future,) = on_threads(1, lambda _: work(*args), [None])
    _unfinished.add(future)
    future.add_done_callback(_unfinished.discard)
    return future


def _finish_before_fork() -> None:
    """A compilation may be importing SciPy, and a child would wait for that import for ever."""
    concurrent.futures.wait(_unfinished.copy(), _FORK_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_before_fork, after_in_child=_unfinished.clear)


def on_threads(count: int, work: Callable[[Any], T], items: Iterable[Any]) -> list[Future[T]]:
    """`work` for each item in order, on at most `count` threads."""
    jobs: list[tuple[Future[T], Any]] = [(Future(), item) for item in items]
    waiting = iter(jobs)

    def serve() -> None:
        for future, item in waiting:
            try:
                future.set_result(work(item))
            except BaseException as error:
                future.set_exception(error)

    for _ in range(min(count, len(jobs))):
        try:
            threading.Thread(target=serve).start()
        except RuntimeError:  # Python 3.12 starts none while it shuts down.
            serve()
    return [future for future, _ in jobs]


def check_not_forked() -> None:
    """A fork copies JAX's locks but not its threads, so the child would wait for ever."""
    _first_process[:] = _first_process or [os.getpid()]
    if _first_process != [os.getpid()]:
        raise RuntimeError(
            "This process was forked from one that has used JAX, which would hang here. Start "
            'processes with multiprocessing.get_context("spawn"). Or let one call use the cores: '
            "trials= does so for a JAX function, and workers= with jit=False."
        )
