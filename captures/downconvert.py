"""Digital down-conversion of a real RF record, such as an oscilloscope's, to complex baseband."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

FLAT_FRACTION = 0.8
"""The share of the output rate, centred on the carrier, that is flat and free of aliases."""

FILTER_SPAN = 32
"""The filter's length in output samples. The result is shorter than the record by one less than this."""

MAX_DECIMATION = 100_000

_KAISER_BETA = 9.0  # About 90 dB, from 0.6 of the output rate.
_CHUNK_SAMPLES = 2**20
_CHUNK_ROWS = 4096


def downconvert(
    record: NDArray[Any], sample_rate_hz: float, carrier_hz: float, output_rate_hz: float
) -> tuple[NDArray[np.complex64], float]:
    """The complex envelope around `carrier_hz`, and its rate: A·cos(2πf·t + φ) gives A·exp(jφ).

    The rate is the lowest whole fraction of `sample_rate_hz` that is at least `output_rate_hz`. Within
    ±0.4 of it the gain is flat to 0.01 dB, and aliases and the image are 80 dB down. Any DC offset
    is removed and the filter's transients are left out. Phase refers to the record's first sample, and
    integer codes are not rescaled. Working memory does not grow with the record.
    """
    record = np.asarray(record)
    if record.ndim != 1 or record.dtype.kind not in "iuf":
        raise ValueError("Down-conversion needs a one-dimensional record of real samples.")
    factor = _decimation(sample_rate_hz, carrier_hz, output_rate_hz)
    count = len(record) // factor - FILTER_SPAN + 1
    if count < 1:
        raise ValueError(
            f"A record of {len(record)} samples is too short to down-convert to "
            f"{output_rate_hz / 1e6:g} MS/s: it needs more than {FILTER_SPAN * factor}."
        )
    offset = _offset(record[: max(2**17, FILTER_SPAN * factor)])

    # Shifting the filter up, not the record down, leaves the mixing to be done at the low rate.
    cycles = carrier_hz / sample_rate_hz
    taps = _bandpass(factor, cycles).reshape(FILTER_SPAN, factor)
    bank = np.concatenate([taps.real, taps.imag])
    samples = np.empty(count, np.complex64)
    step = min(_CHUNK_ROWS, max(_CHUNK_SAMPLES // factor, FILTER_SPAN))
    for start in range(0, count, step):
        size = min(step, count - start)
        chunk = record[start * factor : (start + size + FILTER_SPAN - 1) * factor]
        if not np.isfinite(chunk).all():
            raise ValueError("The record holds samples that are not finite.")
        rows = np.subtract(chunk, offset, dtype=np.float64).reshape(-1, factor)
        partial = (bank @ rows.T).reshape(2, FILTER_SPAN, -1)
        total = np.zeros((2, size))
        for lag in range(FILTER_SPAN):
            total += partial[:, lag, lag : lag + size]
        turns = (cycles * factor % 1) * np.arange(start, start + size)
        samples[start : start + size] = (total[0] + 1j * total[1]) * np.exp(-2j * np.pi * turns)
    return samples, sample_rate_hz / factor


def widest_rate_hz(sample_rate_hz: float, carrier_hz: float) -> float:
    """The highest output rate that `downconvert` can give around this carrier."""
    room_hz = 2 * min(carrier_hz, sample_rate_hz / 2 - carrier_hz)
    if not room_hz > 0:
        raise ValueError(
            f"A carrier of {carrier_hz / 1e6:g} MHz is not between 0 and {sample_rate_hz / 2e6:g} MHz, "
            "half the record's sample rate. Check the carrier, or sample faster."
        )
    return sample_rate_hz / math.ceil(sample_rate_hz / room_hz * (1 - 1e-12))


def _decimation(sample_rate_hz: float, carrier_hz: float, output_rate_hz: float) -> int:
    if not all(0 < value < math.inf for value in (sample_rate_hz, carrier_hz, output_rate_hz)):
        raise ValueError("The sample rate, the carrier and the output rate must be positive and finite.")
    ratio = sample_rate_hz / output_rate_hz * (1 + 1e-9)  # Rounding must not cost a whole step.
    if ratio >= MAX_DECIMATION + 1:
        raise ValueError(
            f"Going from {sample_rate_hz / 1e6:g} to {output_rate_hz / 1e6:g} MS/s is past the limit of "
            f"{MAX_DECIMATION} to one. Ask for a wider band, or sample more slowly."
        )
    widest_hz = widest_rate_hz(sample_rate_hz, carrier_hz)
    if math.floor(ratio) < round(sample_rate_hz / widest_hz):
        raise ValueError(
            f"A band of {output_rate_hz / 1e6:g} MHz around {carrier_hz / 1e6:g} MHz does not fit between 0 "
            f"and {sample_rate_hz / 2e6:g} MHz, half the record's sample rate. "
            f"The highest output rate that fits is {widest_hz / 1e6:g} MS/s."
        )
    return math.floor(ratio)


def _offset(head: NDArray[Any]) -> float:
    # Tapered, or a part of a cycle at either end would count as DC.
    with np.errstate(invalid="ignore"):
        return float(np.average(head, weights=np.hanning(len(head)) ** 2))


def _bandpass(factor: int, cycles_per_sample: float) -> NDArray[np.complex128]:
    index = np.arange(FILTER_SPAN * factor)
    # Centred on a multiple of the factor, the filter delays by a whole number of output samples.
    lowpass = np.sinc(index / factor - FILTER_SPAN / 2) * np.kaiser(len(index) + 1, _KAISER_BETA)[:-1]
    taps = 2 * lowpass / lowpass.sum() * np.exp(-2j * np.pi * cycles_per_sample * index)
    return np.asarray(taps, np.complex128)
