"""Spreading kernels over the cores.

Kernels release the GIL and run on Python's own threads. Unlike Numba's threading layers,
that is safe both after a fork and inside someone else's thread pool, and a helper that
gets no core holds nobody up: the caller does its share.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

from qvi.kernels import kernel
from qvi.machine import cores

Item = TypeVar("Item")

#: Handing work to a helper takes about as long as this many simple operations.
_WORTH_A_THREAD = 40_000

#: A sleeping thread takes longer to wake than many kernels take to run, so a thread polls
#: this many times, a few milliseconds, before it sleeps. Only speed depends on it.
_POLLS = 5_000_000

#: Polling would rob other work. So a helper gives it up while its caller, which is always busy,
#: has had less than this share of a core over the last stretch of so many seconds.
_CROWDED, _STRETCH = 0.7, 0.05


_counted = cache(cores)


def thread_count() -> int:
    return _counted()


def count_threads() -> None:
    """Look at the settings again, as they may have changed since the last solve."""
    _counted.cache_clear()


def in_parallel(task: Callable[[Item], Any], items: Sequence[Item], work: float) -> None:
    """Run ``task`` on every item, on as many threads as ``work`` operations justify."""
    if len(items) == 1:
        task(items[0])
        return
    queue, errors = iter(items), []

    def drain() -> None:
        try:
            for item in queue:
                task(item)
        except BaseException as error:
            errors.append(error)
            list(queue)  # leave the others nothing more to start

    count = min(_threads_for(work), len(items)) - 1
    helpers = [_helper(number) for number in range(count)]
    for helper in helpers:
        helper.offer(drain)
    drain()
    for helper in helpers:
        helper.wait()
    if errors:
        raise errors[0]


def over_range(task: Callable[..., Item], count: int, work: float, *arguments: Any) -> list[Item]:
    """Cover ``range(count)`` by calls ``task(first, last, *arguments)``, and list the results."""
    threads = 1 if work < 2 * _WORTH_A_THREAD else _threads_for(work)
    # Long jobs are cut finer, to balance the threads and to let an interrupt through.
    pieces = min(count, threads * (1 + int(work // 4e6)))
    if pieces <= 1:
        return [task(0, count, *arguments)]
    results: list[Any] = [None] * pieces

    def run(k: int) -> None:
        results[k] = task(count * k // pieces, count * (k + 1) // pieces, *arguments)

    in_parallel(run, range(pieces), work)
    return results


def _threads_for(work: float) -> int:
    return max(1, min(thread_count(), int(work // _WORTH_A_THREAD)))


class _Helper:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._working = threading.Lock()
        self._offered, self._idle = np.zeros(1, np.int64), np.ones(1, np.int64)
        self._polls, self._clocks = _POLLS, (time.perf_counter(), time.thread_time())
        _poll(self._idle, self._idle, 0, 0)  # compile here, not on a thread that a fork would lose
        threading.Thread(target=self._serve, name="qvi", daemon=True).start()

    def offer(self, job: Callable[[], None]) -> None:
        if (elapsed := time.perf_counter() - self._clocks[0]) > _STRETCH:
            crowded = time.thread_time() - self._clocks[1] < _CROWDED * elapsed
            self._polls = 0 if crowded else _POLLS
            self._clocks = time.perf_counter(), time.thread_time()
        self._jobs.put(job)
        self._offered[0] = 1

    def wait(self) -> None:
        """Return when the helper is in the middle of nothing that was offered before."""
        _poll(self._idle, np.empty(1, np.int64), _POLLS, 0)
        with self._working:
            pass

    def _serve(self) -> None:
        while True:
            job = self._jobs.get()
            self._offered[0] = self._idle[0] = 0
            with self._working:
                job()
            del job
            # Lingering lets the caller reach its own kernel and release the GIL.
            _poll(self._offered, self._idle, self._polls, self._polls // 250)


@cache
def _helper(number: int) -> _Helper:
    return _Helper()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)


@intrinsic
def _read(context: Any, flag: Any) -> Any:
    """``flag[0]``, read from memory every time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flag)(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return numba.int64(flag), generate


@kernel
def _poll(awaited: np.ndarray, raised: np.ndarray, polls: int, linger: int) -> None:
    """Raise one flag, now that the GIL is free, and wait a while for another."""
    raised[0] = 1
    while polls and not _read(awaited):  # type: ignore[call-arg]
        polls -= 1
    for _ in range(linger):
        _read(awaited)  # type: ignore[call-arg]
