"""From a capture to decoded symbols, with the side information told, read from a header, or found blindly."""

import math
from dataclasses import replace

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import make_constellation
from waveforms.frame import DATA, HEADER, Frame, FrameFormat
from waveforms.metrics import mean_power
from waveforms.receiver.acquisition import FrameNotFoundError, NoSignalError, ReceiveError
from waveforms.receiver.blind import recover_angles
from waveforms.receiver.demodulation import Received, ReceiverOptions, demodulate
from waveforms.signalling import decode_side_info
from waveforms.spectrum import welch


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


def _read_side_info(received: Received, frame_format: FrameFormat) -> Integers:
    nm, scheme = frame_format.numerology, frame_format.make_scheme()
    weights: Real = np.zeros(nm.subcarriers)
    weights[nm.active] = np.abs(received.channel) ** 2
    if frame_format.blind:
        return recover_angles(received.symbols, scheme, make_constellation(frame_format.modulation), weights)
    if scheme.choices == 1:
        return received.side_info
    header = np.flatnonzero(frame_format.layout == HEADER)
    if not np.isin(header, received.slot_index).all():
        raise ReceiveError("the capture is too short: it misses part of the frame's header")
    # Each block is decoded from the header of its own frame's worth of slots.
    length = min(len(frame_format.layout), len(received.slot_index))
    rows = np.argmax(received.slot_index[:length] == header[:, None], axis=1)
    frames = (received.equalised * weights)[:, nm.active].reshape(-1, length, len(nm.active))
    blocks = received.blocks[: len(received.blocks) // len(frames)]
    soft = [frame[rows].ravel()[frame_format.header_places[blocks]] for frame in frames]
    return decode_side_info(np.concatenate(soft), scheme.side_bits, scheme.choices)


def _with_symbols(received: Received, frame_format: FrameFormat, side_info: Integers) -> Received:
    symbols = frame_format.make_scheme().decode(received.symbols, side_info)
    return replace(received, symbols=symbols, side_info=side_info)


def _full_grid(frame_format: FrameFormat, blocks: Integers, symbols: Complex, side_info: Integers) -> Complex:
    grid = frame_format.pilot_grid()
    slots = np.flatnonzero(frame_format.layout == DATA)[blocks]
    grid[slots] = frame_format.make_scheme().precode(symbols, side_info)
    return grid


def receive_unaided(
    samples: Complex, rate_hz: float, frame_format: FrameFormat, options: ReceiverOptions | None = None
) -> Received:
    """Receive from the capture and the format alone: on the pilots first, then on its own decisions."""
    samples, options = _checked(samples, rate_hz, frame_format), options or ReceiverOptions()
    if frame_format.side_information == "known":
        raise ValueError("this frame has no pilots or header; its receiver must be told the side information")
    received = demodulate(samples, rate_hz, frame_format, frame_format.pilot_grid(), options)
    received = _with_symbols(received, frame_format, _read_side_info(received, frame_format))
    if (constellation := make_constellation(frame_format.modulation)) is None:
        return received
    decided, data = np.zeros_like(received.symbols), frame_format.data_subcarriers
    decided[:, data] = constellation.points[constellation.decide(received.symbols[:, data])]
    grid = _full_grid(frame_format, received.blocks, decided, received.side_info)
    received = demodulate(samples, rate_hz, frame_format, grid, options)
    return _with_symbols(received, frame_format, _read_side_info(received, frame_format))


def _receive(samples: Complex, rate_hz: float, frame: Frame, options: ReceiverOptions) -> Received:
    if frame.format.side_information == "known":
        grid = _full_grid(frame.format, np.arange(frame.format.blocks), frame.symbols, frame.side_info)
        received = demodulate(samples, rate_hz, frame.format, grid, options)
        return _with_symbols(received, frame.format, frame.side_info[received.blocks])
    received = receive_unaided(samples, rate_hz, frame.format, options)
    # Pilots are the same whatever the payload, so only this tells a wrong reference from a bad link.
    rows = np.flatnonzero(frame.format.layout[received.slot_index] == DATA)
    sent = frame.format.make_scheme().precode(frame.symbols, frame.side_info)[received.blocks]
    if abs(np.mean(np.exp(1j * np.angle(received.equalised[rows] * np.conj(sent)))[sent != 0])) < 0.25:
        raise FrameNotFoundError
    return received


def receive(
    samples: Complex, rate_hz: float, frame: Frame, options: ReceiverOptions | None = None
) -> Received:
    """Find and demodulate ``frame`` in a capture, or raise ``ReceiveError`` saying why not."""
    samples, options = _checked(samples, rate_hz, frame.format), options or ReceiverOptions()
    try:
        return _receive(samples, rate_hz, frame, options)
    except FrameNotFoundError:
        spectrum = welch(samples - samples.mean(), rate_hz, segment=min(256, max(len(samples) // 32, 8)))
        density = spectrum.density[np.abs(spectrum.frequencies_hz) < 0.4 * rate_hz]
        if (
            rate_hz > 2 * frame.format.numerology.bandwidth_hz
            and np.sum(density > 2 * np.median(density)) < 4
        ):
            raise NoSignalError(
                "no signal: the capture holds only noise; check cables, bias and carrier"
            ) from None
        try:
            _receive(np.conj(samples), rate_hz, frame, options)
        except ReceiveError:
            raise FrameNotFoundError from None
        raise ReceiveError("wrong signal: the spectrum is inverted; I and Q are swapped somewhere") from None
