"""Interleaved binary samples: files that hold nothing else, and the data inside other formats."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.choice import pick_number
from captures.formats.guess import doubts
from captures.recording import Recording, check_count

MAX_CHANNELS = 1024

_FEWEST_CLIPPED = 3


@dataclass(frozen=True)
class Layout:
    """How samples lie in a run of bytes: I before Q, then channel by channel."""

    dtype: np.dtype[Any]
    is_complex: bool
    channels: int = 1

    def __post_init__(self) -> None:
        if not 1 <= self.channels <= MAX_CHANNELS:
            raise ValueError(f"it declares {self.channels} channels; the limit is 1 to {MAX_CHANNELS}.")

    @classmethod
    def of(cls, datatype: str, channels: int = 1) -> "Layout":
        """From a SigMF datatype, such as "ci16_le"."""
        match = re.fullmatch(r"([rc])([fiu])(8|16|32|64)(_le|_be)?", datatype.lower())
        if not match or match[2] + match[3] == "f8":
            raise ValueError(f"its datatype, {datatype[:20]!r}, is not one that SigMF defines.")
        if match[3] != "8" and not match[4]:
            raise ValueError(f"its datatype, {datatype!r}, gives no byte order. Add _le or _be to it.")
        order = ">" if match[4] == "_be" else "<"
        return cls(np.dtype(f"{order}{match[2]}{int(match[3]) // 8}"), match[1] == "c", channels)

    @property
    def sample_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.dtype.itemsize * (1 + self.is_complex) * self.channels

    def count(self, size_bytes: int) -> int:
        """Samples a channel in this many bytes, refusing a part of one or too many."""
        count, spare = divmod(size_bytes, self.sample_bytes)
        check_count(count * self.channels)
        if spare:
            raise ValueError(
                f"{size_bytes} bytes are not a whole number of {self.sample_bytes}-byte samples. "
                "The data is cut short, or of another format."
            )
        return count

    def values(self, data: bytes | memoryview, channel: int = 0) -> NDArray[Any]:
        """One channel as stored: [samples, 2] if complex, or else [samples, 1]."""
        return np.frombuffer(data, self.dtype).reshape(-1, self.channels, 1 + self.is_complex)[:, channel]


def to_samples(values: NDArray[Any]) -> NDArray[Any]:
    """Stored values, [samples, 1] or [samples, 2], as real or complex samples with a full scale of 1."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    single = size <= (4 if kind == "f" else 2)
    floats: NDArray[Any] = np.array(values, np.float32 if single else np.float64, order="C")
    if kind in "iu":
        floats /= 2.0 ** (8 * size - 1)
        if kind == "u":
            floats -= 1
    if values.shape[1] == 2:
        return floats.view(np.complex64 if single else np.complex128)[:, 0]
    return floats[:, 0]


def is_clipped(values: NDArray[Any]) -> bool:
    """Whether integers pile up on their rails.

    A waveform scaled to full scale touches the rails too, but has more samples just inside them.
    """
    if values.dtype.kind not in "iu":
        return False
    limits = np.iinfo(values.dtype)

    def within(codes: int) -> int:
        return int(np.count_nonzero((values <= limits.min + 1 + codes) | (values >= limits.max - codes)))

    rail = 2**limits.bits // 4096  # A 12-bit converter's top code, shifted into a wider word.
    on_rail = within(rail)
    return on_rail >= _FEWEST_CLIPPED and 2 * on_rail > within(rail + max(2, 16 * rail))


def to_bytes(samples: NDArray[Any], layout: Layout) -> bytes:
    """Samples as stored. For an integer layout the caller has checked that they lie within ±1."""
    if np.iscomplexobj(samples) and not layout.is_complex:
        raise ValueError("this format holds real samples, and these are complex. Use cf32 or ci16.")
    if layout.is_complex and not np.iscomplexobj(samples):
        raise real_record_error()
    values = np.stack([samples.real, samples.imag], axis=1) if layout.is_complex else samples
    if layout.dtype.kind != "f":
        limits = np.iinfo(layout.dtype)
        codes = np.rint((values + (layout.dtype.kind == "u")) * 2.0 ** (limits.bits - 1))
        values = np.minimum(codes, limits.max)  # +1 itself lies one code past the top.
    return values.astype(layout.dtype).tobytes()


def real_record_error() -> ValueError:
    return ValueError(
        "this format holds I,Q samples, and the record is real. "
        "Give --carrier to down-convert it, or write SigMF, .mat, .npy or CSV."
    )


def read(datatype: str, path: Path, channel: str | None) -> Recording:
    layout = Layout.of(datatype)
    pick_number(1, channel)
    layout.count(path.stat().st_size)
    data = path.read_bytes()
    values = layout.values(data)
    return Recording(to_samples(values), overrange=is_clipped(values), notes=doubts(data, layout.dtype))


def encode(datatype: str, path: Path, recording: Recording) -> dict[Path, bytes]:
    return {path: to_bytes(recording.samples, Layout.of(datatype))}
