"""NumPy's .npy: one array, read from its header so that nothing is unpickled or over-allocated."""

import io
import math
import tokenize
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.columns import from_array
from captures.recording import Recording, check_count

_MAX_HEADER_BYTES = 2**16


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    start: int
    """Where the values begin."""

    @property
    def is_numeric(self) -> bool:
        parts = [self.dtype[name] for name in self.dtype.names or ()] or [self.dtype]
        return all(part.kind in "iufc" for part in parts)

    @property
    def numbers(self) -> int:
        """How many count towards the limit. A record padded past the widest number counts as several."""
        return math.prod(self.shape) * max(len(self.dtype.names or ()), -(-self.dtype.itemsize // 16))

    @property
    def size(self) -> int:
        """Of the values, in bytes."""
        return math.prod(self.shape) * self.dtype.itemsize

    def shaped(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(self.shape, order="F" if self.fortran else "C")


def read_header(file: IO[bytes]) -> Header:
    parser: Any = np.lib.format  # Only NumPy 2 annotates it.
    head = io.BytesIO(file.read(_MAX_HEADER_BYTES))
    try:
        if parser.read_magic(head) == (1, 0):
            shape, fortran, dtype = parser.read_array_header_1_0(head)
        else:
            shape, fortran, dtype = parser.read_array_header_2_0(head)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("it is not a .npy file, or its header is cut short or damaged.") from None
    if min(shape, default=0) < 0:
        raise ValueError("it declares a negative size: its header is damaged.")
    return Header(shape, fortran, dtype, head.tell())


def read(path: Path, channel: str | None) -> Recording:
    with path.open("rb") as file:
        header = read_header(file)
        if not header.is_numeric:
            raise ValueError(
                f"it holds {header.dtype} values, not numbers. Pickled objects are never loaded."
            )
        check_count(header.numbers)
        count, held = math.prod(header.shape), (path.stat().st_size - header.start) // header.dtype.itemsize
        if count > held:
            raise ValueError(f"it declares {count} values and holds {held}: it is cut short.")
        file.seek(header.start)
        return from_array(header.shaped(np.fromfile(file, header.dtype, count)), channel)


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    buffer = io.BytesIO()
    np.save(buffer, recording.samples, allow_pickle=False)
    return {path: buffer.getvalue()}
