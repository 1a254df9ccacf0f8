"""The numeric arrays, text and plain structs in a MATLAB file of version 5, 6 or 7.

SciPy's reader is not used: it takes declared sizes on trust, can crash on a damaged file, and does not
tell int16 samples, which need scaling, from doubles that MATLAB stored as int16 to save space.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.workspace import Workspace
from captures.recording import MAX_SAMPLES, check_count

_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORED |= {16: "u1", 17: "u2", 18: "u4"}  # UTF-8, UTF-16 and UTF-32.
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STRUCT, _CHAR = 2, 4
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 128
_MAX_BYTES = 16 * MAX_SAMPLES
_MAX_DEPTH = 8
_DAMAGED = "this MATLAB file is cut short or damaged."


def read(path: Path) -> Workspace:
    _check_size(path.stat().st_size)
    data = memoryview(path.read_bytes())
    order = "<" if bytes(data[126:128]) == b"IM" else ">"
    workspace: Workspace = {}
    total = inflated = 0
    try:
        for kind, body in _elements(data[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                kind, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
                inflated += size
                _check_size(inflated)
                body = _inflate(body, 8 + size)[8:]
            if kind != _MATRIX:
                raise ValueError(_DAMAGED)
            for name, value in _variables(body, order, None, 0):
                workspace[name] = value
                total += 0 if isinstance(value, str) else value.size
                check_count(total)
    except (struct.error, zlib.error, LookupError) as error:
        raise ValueError(_DAMAGED) from error
    return workspace


def join_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    """A complex array; for integers, which NumPy has no complex type for, a record array."""
    if real.dtype.kind == "f":
        joined = np.empty(real.shape, np.result_type(real, np.complex64))
        joined.real, joined.imag = real, imag
    else:
        joined = np.empty(real.shape, [("real", real.dtype), ("imag", real.dtype)])
        joined["real"], joined["imag"] = real, imag
    return joined


def _check_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise ValueError(f"its variables take more than the limit of {_MAX_BYTES / 1e9:g} GB.")


def _inflate(body: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    data = stream.decompress(body, size + 8)  # Room for padding, so that the checksum is reached.
    if not stream.eof:
        raise ValueError(_DAMAGED)
    return memoryview(data)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start = position + 8
        if kind >> 16:  # Up to four bytes share a tag's eight.
            kind, size, start, position = kind & 0xFFFF, kind >> 16, position + 4, start
        else:
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(len(data), position):
            raise ValueError(_DAMAGED)
        yield kind, data[start : start + size]


def _variables(
    body: memoryview, order: str, name: str | None, depth: int
) -> Iterator[tuple[str, NDArray[Any] | str]]:
    """What one matrix holds that could be a signal or a setting. Cells and objects are passed over."""
    if not body:
        return
    (flags,) = struct.unpack_from(f"{order}I", body, 8)
    kind = flags & 0xFF
    if kind not in (_STRUCT, _CHAR, *_CLASSES) or flags & _LOGICAL:
        return
    _, dimensions, label, *parts = [*_elements(body, order), *[(0, memoryview(b""))] * 3]
    shape = struct.unpack(f"{order}{len(dimensions[1]) // 4}I", dimensions[1])
    name = name or bytes(label[1]).decode("latin-1")
    check_count(math.prod(shape))
    if not name or not math.prod(shape):  # The variable without a name is MATLAB's own store of objects.
        return
    if kind == _CHAR:
        codes = np.frombuffer(parts[0][1], order + _STORED[parts[0][0]])
        wide = codes.astype("<u4").tobytes().decode("utf-32-le", "replace")
        yield name, codes.tobytes().decode("utf-8", "replace") if parts[0][0] == _UTF8 else wide
    elif kind != _STRUCT:
        halves = [
            _array(part, order, shape, _CLASSES[kind]) for part in parts[: 2 if flags & _COMPLEX else 1]
        ]
        yield name, join_parts(*halves) if flags & _COMPLEX else halves[0]
    elif math.prod(shape) == 1 and depth < _MAX_DEPTH:
        (length,) = struct.unpack(f"{order}I", parts[0][1])
        for index, (_, value) in enumerate(parts[2:]):
            field = bytes(parts[1][1][index * length : (index + 1) * length]).partition(b"\0")[0]
            yield from _variables(value, order, f"{name}.{field.decode('latin-1')}", depth + 1)


def _array(part: tuple[int, memoryview], order: str, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    stored = np.dtype(order + _STORED[part[0]])
    if len(part[1]) != math.prod(shape) * stored.itemsize:
        raise ValueError(_DAMAGED)
    return np.frombuffer(part[1], stored).astype(dtype, copy=False).reshape(shape, order="F")
