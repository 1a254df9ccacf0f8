"""An ordered map on this process, on local cores or on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextlib.contextmanager
def open_mapper(jobs: int = 1, scheduler: str | None = None) -> Iterator[Mapper]:
    """Workers of a cluster need this package, and the same files at the same paths."""
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError('--scheduler needs Dask: in a clone, run pip install ".[cluster]"') from None
        try:
            client = Client(scheduler, timeout=10)
        except OSError as error:
            raise OSError(f"no Dask scheduler answers at {scheduler}; check the address") from error
        with client:
            client.wait_for_workers(1, timeout=60)
            yield lambda function, items: (f.result() for f in client.map(function, list(items), pure=False))
    elif jobs > 1:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        pool = ProcessPoolExecutor(jobs, get_context("spawn"))
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield map
