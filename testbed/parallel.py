"""An ordered map on this process, on local cores or on a Dask cluster."""

import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_MOST_THREADS = 2  # more would only queue for the interpreter's lock
_inherited: Callable[[Any], Any]  # in a forked worker, what it is to call


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """Another thread's locks would stay locked in the copy, and macOS's own libraries do not survive a fork."""
    return sys.platform == "linux" and threading.active_count() == 1


def _end_with_parent() -> None:
    from multiprocessing import parent_process

    if parent := parent_process():
        parent.join()
        os._exit(1)


def _start_worker(function: Callable[[Any], Any] | None) -> None:
    global _inherited
    if function:
        _inherited = function
        gc.freeze()  # a collection would write to every inherited page, and so copy it
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to report
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _call_inherited(item: Any) -> Any:
    return _inherited(item)


def _processes(jobs: int, inherit: Callable[[Any], Any] | None = None) -> Executor:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    return ProcessPoolExecutor(jobs, get_context("fork" if inherit else "spawn"), _start_worker, (inherit,))


@contextlib.contextmanager
def _working(pool: Executor) -> Iterator[Executor]:
    try:
        yield pool
    except BrokenExecutor as error:
        raise OSError("a worker process was ended, perhaps for want of memory; try fewer --jobs") from error
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Local:
    """Workers that start with all that the caller has loaded, so that the function is never pickled.

    They are threads, unless ``fork`` allows copies of this process. Those are quicker, but only a command may ask
    for them: a user's program may hold instruments open.
    """

    jobs: int | None = None  # by default, as many as pay
    fork: bool = False
    meanwhile: Callable[[], object] = lambda: None  # for the caller to do while the workers are busy

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any], worth: int = 256) -> list[Any]:
        """``worth`` is how many workers the items can use."""
        items, forking = list(items), self.fork and can_fork()
        jobs = self.jobs or min(cores(), worth, worth if forking else _MOST_THREADS)
        if (jobs := min(jobs, len(items))) < 2:
            return list(map(function, items))
        with _working(_processes(jobs, function) if forking else ThreadPoolExecutor(jobs)) as pool:
            results = pool.map(_call_inherited if forking else function, items)
            self.meanwhile()
            return list(results)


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
        with _working(_processes(jobs)) as pool:
            yield pool.map
    else:
        yield map
