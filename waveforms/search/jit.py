"""How the kernels are compiled, and kept on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from waveforms.search.lanes import LANES

Function = TypeVar("Function", bound=Callable[..., Any])

# Plain integers would make numba compile a function again for each constant that it is called with.
ZERO: Any = np.int64(0)

# No reference counts (nothing allocates) and no wrappers that go unused: both cost time to compile.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls."""
    # numba names the cache's files after the function, and watches only the function's own source file.
    # Code for other lanes, or from other sources, would read our arrays out of bounds.
    function.__qualname__ += f"_{LANES}_{_SOURCES.hexdigest()[:8]}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**_OPTIONS)(function))
