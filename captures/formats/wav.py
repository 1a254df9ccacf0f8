"""WAV files, as SDR programs record them: I on the left and Q on the right."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from captures.formats import raw
from captures.formats.choice import numbers
from captures.formats.columns import combine, from_channels
from captures.recording import Recording, check_count

SIGNATURE = rb"(RIFF|RF64|BW64)....WAVE"

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {(_PCM, 8): "u1", (_PCM, 16): "<i2", (_PCM, 24): "<i4", (_PCM, 32): "<i4"}
_TYPES |= {(_FLOAT, 32): "<f4", (_FLOAT, 64): "<f8"}
_UNKNOWN_SIZE = 0xFFFFFFFF
_MAX_CHUNKS = 1000


def read(path: Path, channel: str | None) -> Recording:
    with path.open("rb") as file:
        try:
            description, declared = _find_data(file)
            kind, channels, rate_hz, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", description)
            if kind == _EXTENSIBLE:
                (kind,) = struct.unpack_from("<H", description, 24)
        except struct.error:
            raise ValueError("its WAV header is cut short or damaged.") from None
        if (kind, bits) not in _TYPES:
            raise ValueError(f"its encoding ({kind}, of {bits} bits) is not read. Save plain PCM or floats.")
        if not 1 <= channels <= raw.MAX_CHANNELS or frame_bytes != channels * bits // 8:
            raise ValueError("its channels and sample size disagree: its header is damaged.")
        held, notes = path.stat().st_size - file.tell(), tuple[str, ...]()
        if declared in (0, _UNKNOWN_SIZE):
            declared = held - held % frame_bytes
            notes = ("its header gives no length, as when a recording is interrupted; all of it was read",)
        check_count(declared // frame_bytes * channels)
        if declared > held or declared % frame_bytes:
            raise ValueError(f"it declares {declared} bytes of samples and holds {held}: it is cut short.")
        data = np.frombuffer(file.read(declared), "u1")
    if bits == 24:
        data = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0)))  # Into the top of 32 bits.
    columns = list(data.view(_TYPES[kind, bits]).reshape(-1, channels).T)
    if channels == 2 and channel is None:
        recording = combine(columns)
    else:
        recording = from_channels(list(zip(numbers(channels), columns, strict=True)), channel)
    return replace(recording, sample_rate_hz=float(rate_hz), notes=notes + recording.notes)


def _find_data(file: IO[bytes]) -> tuple[bytes, int]:
    """The format chunk and the size of the samples, with the file left at the first of them."""
    form, _, wave = struct.unpack("<4sI4s", file.read(12))
    if form not in (b"RIFF", b"RF64", b"BW64") or wave != b"WAVE":
        raise ValueError("it is not a WAV file.")
    description, long_size = b"", _UNKNOWN_SIZE
    for _ in range(_MAX_CHUNKS):
        name, size = struct.unpack("<4sI", file.read(8))
        if name == b"data":
            return description, long_size if size == _UNKNOWN_SIZE else size
        end = file.tell() + size + size % 2
        if name == b"fmt ":
            description = file.read(min(size, 40))
        elif name == b"ds64":
            _, long_size = struct.unpack("<QQ", file.read(16))
        file.seek(end)
    raise ValueError(f"it has no samples in its first {_MAX_CHUNKS} chunks.")
