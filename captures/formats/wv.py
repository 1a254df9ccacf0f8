"""Rohde & Schwarz waveform files (.wv): a run of {NAME:value} tags around int16 I,Q samples."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FULL_SCALE = 32767
_CHECKSUM_SEED = 0xA50F74FF


def encode_wv(samples: NDArray[Any], sample_rate_hz: float, comment: str = "") -> bytes:
    """A whole .wv file. Full scale is a magnitude of 1; samples are neither rescaled nor clipped.

    The generator sets its output level from the LEVEL OFFS tag, so that is worked out from the very
    integers that are stored.
    """
    if not 0 < sample_rate_hz < math.inf:
        raise ValueError(f"A .wv file needs a positive sample rate, not {sample_rate_hz}.")
    pairs = _quantise(np.asarray(samples, np.complex128))
    power = np.square(pairs, dtype=np.float64).sum(axis=1) / _FULL_SCALE**2
    if not power.any():
        raise ValueError("A .wv file needs a signal to state its level, and every sample rounds to zero.")
    rms_db, peak_db = (10 * math.log10(1 / level) for level in (power.mean(), power.max()))
    data = pairs.tobytes()
    tags = {
        "TYPE": f"SMU-WV,{_checksum(data)}",
        "COMMENT": re.sub(r"[^ -z|~]", "_", comment),  # Printable ASCII, without braces.
        "CLOCK": repr(float(sample_rate_hz)),
        "LEVEL OFFS": f"{rms_db:.6f},{peak_db:.6f}",
        "SAMPLES": str(len(pairs)),
    }
    header = "".join(f"{{{name}:{value}}}" for name, value in tags.items() if value)
    return f"{header}{{WAVEFORM-{len(data) + 1}:#".encode("ascii") + data + b"}"


def _quantise(samples: NDArray[np.complex128]) -> NDArray[np.int16]:
    if samples.ndim != 1 or not samples.size or not np.isfinite(samples).all():
        raise ValueError("A .wv file needs a one-dimensional, non-empty array of finite samples.")
    peak = float(np.abs(samples).max())
    if peak > 1 + 1e-6:
        raise ValueError(f"A .wv file holds magnitudes up to 1, and the peak is {peak:.6g}. Scale it down.")
    exact = np.stack([samples.real, samples.imag], axis=1) * _FULL_SCALE
    pairs = np.rint(exact)
    # Rounding can push a full-scale vector outside the circle, which the generator calls overrange.
    outside = np.square(pairs).sum(axis=1) > _FULL_SCALE**2
    pairs[outside] = np.trunc(exact[outside] / max(peak, 1))
    return np.asarray(pairs, "<i2")


def _checksum(data: bytes | memoryview) -> int:
    return _CHECKSUM_SEED ^ int(np.bitwise_xor.reduce(np.frombuffer(data, "<u4")))
