"""Spread a search's blocks over threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_THREADS: ContextVar[int | None] = ContextVar("search_threads", default=None)


@contextmanager
def search_threads(count: int) -> Iterator[None]:
    """Within this block, a search started by the calling thread uses ``count`` threads.

    The default is NUMBA_NUM_THREADS, or else every core. Results never depend on it.
    """
    if count < 1:
        raise ValueError(f"a search needs at least one thread, got {count}")
    token = _THREADS.set(count)
    try:
        yield
    finally:
        _THREADS.reset(token)


def for_each_batch(work: Callable[[slice], None], blocks: int, batch: int) -> None:
    """Call ``work`` on every slice of ``batch`` blocks."""
    import numba

    parts = [slice(start, start + batch) for start in range(0, blocks, batch)]
    threads = min(len(parts), _THREADS.get() or numba.config.NUMBA_NUM_THREADS)
    if threads <= 1:
        for part in parts:
            work(part)
        return
    # A pool of its own for each call: one that outlived it would be dead in a forked child.
    with ThreadPoolExecutor(threads) as pool:
        for _ in pool.map(work, parts):
            pass
