"""Whether raw bytes look like the numbers that they are being read as. Nothing in such a file says."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIECE_BYTES = 2**15
_FEWEST_VALUES = 32  # Distinct ones. A few levels, as of unshaped symbols, can look like anything.
_FLOATS = {
    "<f4": "32-bit floats; try --format cf32",
    ">f4": "big-endian 32-bit floats; try --format cf32_be",
    "<f8": "64-bit floats; try --format cf64",
    ">f8": "big-endian 64-bit floats",
}
_INTEGERS = {
    "<i2": "little-endian 16-bit integers; try --format ci16",
    ">i2": "big-endian 16-bit integers; try --format ci16_be",
    "|i1": "signed 8-bit integers; try --format ci8",
    "|u1": "unsigned 8-bit integers; try --format cu8",
    "<u2": "unsigned 16-bit integers",
    "<i4": "32-bit integers",
}
_HEADERS = rb"\x93NUMPY|MATLAB \d|\{TYPE:|(RIFF|RF64)....WAVE|PK\x03\x04|\x89HDF|[ -~\t\r\n]{256}"


def doubts(data: bytes, dtype: np.dtype[Any]) -> tuple[str, ...]:
    """A warning if the bytes look like something other than `dtype`."""
    if re.match(_HEADERS, data[:256], re.DOTALL) and len(set(data[:256])) > 8 and dtype.itemsize > 1:
        return ("it starts with text or a header, so it does not look like raw samples; leave out --format",)
    starts = sorted({len(data) * part // 64 * 8 for part in range(8)}) if data[8 * _PIECE_BYTES :][:1] else []
    sample = b"".join(data[start : start + _PIECE_BYTES] for start in starts) or data
    words = np.frombuffer(sample, "u8", len(sample) // 8)
    sample = words[words != 0].tobytes()  # Silence looks the same in every format.
    if len(np.unique(np.frombuffer(sample, "u2"))) < _FEWEST_VALUES:
        return ()
    with np.errstate(all="ignore"):
        likely = _likely(sample, dtype)
    if likely == dtype.str:
        return ()
    return (f"these look like {(_FLOATS | _INTEGERS)[likely]}",)


def _likely(sample: bytes, dtype: np.dtype[Any]) -> str:
    floats = [name for name in _FLOATS if _are_floats(sample, name)]
    if dtype.kind == "f":
        values = np.abs(np.frombuffer(sample, dtype))
        # Whole numbers stored as doubles leave every other single at zero.
        if dtype.str in floats and (values[::2].any() or "<f8" not in floats):
            return dtype.str
        if others := [name for name in floats if name != dtype.str]:
            return others[0]
        absurd = ~(values < 1e15) | ((values < 1e-30) & (values > 0))
        return _integers(sample, "<i2") if absurd.mean() > 0.2 else dtype.str
    if floats and _halves_differ(sample):
        return "<f8" if "<f8" in floats and not np.frombuffer(sample, "u4")[::2].any() else floats[0]
    return _integers(sample, dtype.str)


def _are_floats(sample: bytes, name: str) -> bool:
    """A signal's sizes lie within a few octaves. Other bytes, read as floats, span hundreds."""
    sizes = np.abs(np.frombuffer(sample, name))
    sizes = sizes[sizes != 0]
    if len(sizes) < _FEWEST_VALUES or not np.isfinite(sizes).all():
        return False
    low, high = np.quantile(sizes, [0.1, 0.95])
    return bool(low > 1e-12 and sizes.max() < 1e10 and high < 2**16 * low)


def _halves_differ(sample: bytes) -> bool:
    """Whether the 16-bit words are unlike, as the parts of a float are, and I and Q are not."""
    tops = np.frombuffer(sample, "u1").reshape(-1, 4, 2)
    for byte in (0, 1):
        shares = [np.bincount(tops[:, word, byte], minlength=256) / len(tops) for word in (0, 3)]
        if np.abs(shares[0] - shares[1]).sum() > 1.2:
            return True
    return False


def _integers(sample: bytes, declared: str) -> str:
    """The top part of an integer follows the signal, and its lower part is close to random."""
    lanes = np.frombuffer(sample, "u1").reshape(-1, 2).T
    if any(lane.min() == lane.max() for lane in lanes):
        return declared
    rough = {name: _roughness(np.frombuffer(sample, name)) for name in _INTEGERS}
    even, odd = (min(_roughness(lane), _roughness(lane.view("i1"))) for lane in lanes)
    if max(even, odd) < 0.7 and max(even, odd) < 1.5 * min(even, odd):
        candidates = ["|i1", "|u1"]
    elif max(even, odd) > 1.3 * min(even, odd):
        candidates = ["<i2", ">i2", "<u2"]
        low, high = (_roughness(words) for words in np.frombuffer(sample, "<i2").reshape(-1, 2).T)
        if low > 0.9 and 0 < high < 0.5:
            return "<i4"
    else:
        return declared
    best = min(candidates, key=lambda name: rough[name] * (1.5 if name == "<u2" else 1))
    return declared if declared in candidates and rough[declared] < 1.5 * rough[best] else best


def _roughness(values: NDArray[Any]) -> float:
    """1 for random bits, and less for a signal that is small or slow."""
    scaled = values / 2.0 ** (8 * values.dtype.itemsize) * np.sqrt(12)
    return float(min(scaled.std(), (scaled[2:] - scaled[:-2]).std() / np.sqrt(2)))
