"""Spread a search's blocks over threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_THREADS: ContextVar[int | None] = ContextVar("search_threads", default=None)
# In table entries. A batch is tens of milliseconds: long against a thread's waking, short against Ctrl-C.
_WORTH_A_THREAD, _BATCH = 1 << 22, 1 << 26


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


def for_each_batch(work: Callable[[slice], None], blocks: int, entries_per_block: int) -> None:
    """Call ``work`` on slices that cover the blocks, each of which meets that many table entries."""
    import numba

    entries = blocks * entries_per_block
    threads = min(blocks, 1 + entries // _WORTH_A_THREAD, _THREADS.get() or numba.config.NUMBA_NUM_THREADS)
    count = min(blocks, threads * (1 + entries // (max(threads, 1) * _BATCH)))
    parts = [slice(blocks * i // count, blocks * (i + 1) // count) for i in range(count)]
    if threads <= 1:
        for part in parts:
            work(part)
        return
    # A pool of its own for each call: one that outlived it would be dead in a forked child.
    with ThreadPoolExecutor(threads) as pool:
        for _ in pool.map(work, parts):
            pass
