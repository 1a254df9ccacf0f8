"""NumPy's .npy: one array, read from its header so that nothing is unpickled or over-allocated."""

import io
import math
import tokenize
from pathlib import Path
from typing import Any

import numpy as np

from captures.formats.columns import from_array
from captures.recording import Recording, check_count


def read(path: Path, channel: str | None) -> Recording:
    header: Any = np.lib.format  # Only NumPy 2 annotates it.
    with path.open("rb") as file:
        try:
            if header.read_magic(file) == (1, 0):
                shape, fortran, dtype = header.read_array_header_1_0(file)
            else:
                shape, fortran, dtype = header.read_array_header_2_0(file)
        except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
            raise ValueError("it is not a .npy file, or its header is cut short or damaged.") from None
        parts = [dtype[name] for name in dtype.names or ()] or [dtype]
        if any(part.kind not in "iufc" for part in parts):
            raise ValueError(f"it holds {dtype} values, not numbers. Pickled objects are never loaded.")
        count = math.prod(shape)
        check_count(count * len(parts))
        held = (path.stat().st_size - file.tell()) // dtype.itemsize
        if not 0 <= count <= held:
            raise ValueError(f"it declares {count} values and holds {held}: it is cut short.")
        array = np.fromfile(file, dtype, count).reshape(shape, order="F" if fortran else "C")
    return from_array(array, channel)


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    buffer = io.BytesIO()
    np.save(buffer, recording.samples, allow_pickle=False)
    return {path: buffer.getvalue()}
