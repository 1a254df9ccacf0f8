"""From a capture to decoded symbols, with the side information told, read from a header, or found blindly."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from waveforms.arrays import Complex, Integers
from waveforms.frame import DATA, HEADER, PILOT, Frame, FrameFormat
from waveforms.metrics import inner, mean_power
from waveforms.receiver.acquisition import FrameNotFoundError, NoSignalError, ReceiveError, unless_swapped
from waveforms.receiver.demodulation import ENOUGH_PILOTS, Received, ReceiverOptions, demodulate
from waveforms.receiver.equaliser import subcarriers_of
from waveforms.receiver.sync import Known
from waveforms.receiver.unaided import on_decisions
from waveforms.spectrum import welch

_frames: WeakKeyDictionary[Frame, Known] = WeakKeyDictionary()  # every capture of a frame asks for the same


def _checked(samples: Complex, rate_hz: float, frame_format: FrameFormat) -> Complex:
    samples = np.asarray(samples)
    if samples.ndim != 1 or not np.iscomplexobj(samples) or not len(samples):
        raise ReceiveError("a capture is one row of complex samples")
    if not rate_hz >= 1.25 * (bandwidth_hz := frame_format.numerology.bandwidth_hz):
        raise ReceiveError(f"a capture at {rate_hz:g} S/s cannot hold a signal {bandwidth_hz:g} Hz wide")
    if not math.isfinite(power := mean_power(samples)):
        raise ReceiveError("the capture holds NaN or infinite samples")
    if power == 0:
        raise NoSignalError("no signal: every sample of the capture is zero")
    return samples.astype(np.complex64, copy=False)


def _with_symbols(received: Received, frame_format: FrameFormat, side_info: Integers) -> Received:
    symbols = frame_format.make_scheme().decode(received.symbols, side_info)
    return replace(received, symbols=symbols, side_info=side_info)


def receive_unaided(
    samples: Complex, rate_hz: float, frame_format: FrameFormat, options: ReceiverOptions | None = None
) -> Received:
    """Receive from the capture and the format alone: on the pilots first, then on its own decisions."""
    samples, options = _checked(samples, rate_hz, frame_format), options or ReceiverOptions()
    if frame_format.side_information == "known":
        raise ValueError("this frame has no pilots or header; its receiver must be told the side information")
    nm = frame_format.numerology
    received = demodulate(samples, rate_hz, frame_format, Known(frame_format.pilot_grid(), nm), options)
    received, decided = on_decisions(received, frame_format, options)
    if np.sum(frame_format.layout[received.slot_index] == PILOT) < ENOUGH_PILOTS:
        # DC and the LO's leakage are as yet rough, and the decisions give them better.
        received = demodulate(samples, rate_hz, frame_format, Known(decided, nm), options)
        received, _ = on_decisions(received, frame_format, options)
    return _with_symbols(received, frame_format, received.side_info)


def all_known(frame: Frame) -> Known:
    if frame not in _frames:
        _frames[frame] = Known(_on_air(frame), frame.format.numerology)
    return _frames[frame]


def _on_air(frame: Frame) -> Complex:
    """[slots, N]: the values on the subcarriers of the whole frame."""
    nm, layout, grid = frame.format.numerology, frame.format.layout, frame.format.pilot_grid()
    if len(header := np.flatnonzero(layout == HEADER)):  # only the samples say how far each was scaled down
        played = subcarriers_of(frame.samples.reshape(len(layout), -1)[np.append(0, header)], nm)
        pilot = grid[0, nm.active]
        grid[np.ix_(header, nm.active)] = played[1:] * (inner(pilot, pilot) / inner(pilot, played[0]))
    grid[layout == DATA] = frame.format.make_scheme().precode(frame.symbols, frame.side_info)
    return grid


def _holds_only_noise(samples: Complex, rate_hz: float, bandwidth_hz: float) -> bool:
    spectrum = welch(samples - samples.mean(), rate_hz, segment=min(256, max(len(samples) // 32, 8)))
    density = spectrum.density[np.abs(spectrum.frequencies_hz) < 0.4 * rate_hz]
    return bool(rate_hz > 2 * bandwidth_hz and np.sum(density > 2 * np.median(density)) < 4)


def receive(
    samples: Complex, rate_hz: float, frame: Frame, options: ReceiverOptions | None = None
) -> Received:
    """Find and demodulate ``frame`` knowing all of it, as an analyser does, or raise ``ReceiveError``."""
    samples, known = _checked(samples, rate_hz, frame.format), all_known(frame)
    try:
        received = unless_swapped(
            lambda x: demodulate(x, rate_hz, frame.format, known, options or ReceiverOptions()), samples
        )
    except FrameNotFoundError:
        if _holds_only_noise(samples, rate_hz, frame.format.numerology.bandwidth_hz):
            raise NoSignalError(
                "no signal: the capture holds only noise; check cables, bias and carrier"
            ) from None
        raise
    return _with_symbols(received, frame.format, frame.side_info[received.blocks])
