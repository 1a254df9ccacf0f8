"""From a capture to equalised symbols, with everything that was estimated on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from waveforms.acquisition import NoSignalError, ReceiveError
from waveforms.arrays import Complex, Integers, Real
from waveforms.blind import recover_angles
from waveforms.constellations import make_constellation
from waveforms.equaliser import Equaliser, fit_channel, fit_images, fit_tones, imbalance_of
from waveforms.frame import DATA, HEADER, Frame, FrameFormat
from waveforms.metrics import db, mean_power
from waveforms.signalling import decode_side_info
from waveforms.spectrum import welch
from waveforms.sync import FrameNotFoundError, subcarriers_of, synchronise


@dataclass(frozen=True)
class ReceiverOptions:
    equaliser: Equaliser = "one-tap"
    tracking: bool = True  # follow the phase from block to block
    average: bool = False  # average the capture's whole frames coherently


@dataclass(frozen=True)
class Estimates:
    delay_s: float  # from the capture's first sample to the next start of the frame
    frequency_offset_hz: float
    clock_offset_ppm: float
    phase_drift_deg: float
    gain_db: float
    phase_deg: float
    dc_dbc: float
    lo_leakage_dbc: float | None  # None, and counted as DC, when there is no carrier offset to part them
    image_dbc: float  # IQ imbalance of source and receiver together
    iq_gain_db: float | None  # the receiver's own share, given a carrier offset
    iq_phase_deg: float | None


@dataclass(frozen=True, eq=False)
class Received:
    slots: Complex  # [slots, samples]: the capture on the frame's time base, at its own scale
    slot_index: Integers
    sample_rate_hz: float
    equalised: Complex  # [slots, N]
    channel: Complex  # [active subcarriers]
    estimates: Estimates
    lost_slots: int
    averaged: int
    # The data blocks among the slots: their numbers, symbols [blocks, N] and side information.
    blocks: Integers
    symbols: Complex
    side_info: Integers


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


def _equalise(
    samples: Complex, rate_hz: float, frame_format: FrameFormat, grid: Complex, options: ReceiverOptions
) -> Received:
    """Synchronise and equalise on ``grid``, the subcarrier values that are known, or zero."""
    nm = frame_format.numerology
    # Keep the adjacent channels of a capture that is wider than a lightly oversampled frame.
    factor = min(math.ceil(rate_hz / nm.sample_rate_hz - 0.01), math.ceil(8 / nm.oversampling))
    oversampling = nm.oversampling * max(factor, 1)
    # A mean well above what the data would give is DC strong enough to upset the search.
    mean = complex(samples.mean(dtype=complex))
    if abs(mean) ** 2 * len(samples) * nm.bandwidth_hz / rate_hz < 9 * mean_power(samples):
        mean = 0j
    synced = synchronise(samples - mean, rate_hz, nm, grid, oversampling, options.tracking)
    slots, index = synced.slots, synced.index
    seen, sent = subcarriers_of(slots, nm), grid[index][:, nm.active]
    known = np.asarray(sent.any(axis=1))
    if not known.any():
        raise FrameNotFoundError

    # The receiver's DC now turns with the carrier offset, while the source's LO leakage stands still.
    still = np.broadcast_to((nm.bins == 0) * math.sqrt(nm.subcarriers), seen.shape)
    tones = [subcarriers_of(synced.rotation, nm), still]
    dc = leakage = 0j
    for _ in range(2):
        fit = fit_channel(seen - dc * tones[0] - leakage * still, sent, options.equaliser, options.tracking)
        dc, leakage = fit_tones(seen, fit.response * sent, tones, options.equaliser == "flat")
    seen = seen - dc * tones[0] - leakage * still
    slots -= dc * synced.rotation + leakage
    fit = fit_channel(seen, sent, options.equaliser, options.tracking)
    model = fit.response * sent
    source_image, receiver_image = fit_images(synced, (seen - model) / fit.kept, model, nm)

    frames = len(index) // len(grid) if options.average else 1
    if frames > 1:
        slots, seen = (values.reshape(frames, len(grid), -1).mean(axis=0) for values in (slots, seen))
        index, sent, known = index[: len(grid)], sent[: len(grid)], known[: len(grid)]
        fit = fit_channel(seen, sent, options.equaliser, options.tracking)
    model = (fit.response * sent)[known]
    if mean_power(model) < (1 - 0.75 * fit.kept) * mean_power(seen[known]):
        raise FrameNotFoundError
    # A fit absorbs some of the error it is fitted on. Giving that share back leaves EVM and BER as a
    # receiver that knew the channel would have them.
    equalised = np.zeros((len(index), nm.subcarriers), complex)
    equalised[:, nm.active] = sent + (seen / fit.response - sent) / np.where(known, fit.kept**0.5, 1)[:, None]

    power, gain = mean_power(slots), complex(fit.response[known][0].mean())
    iq_gain_db, iq_phase_deg = (None, None) if receiver_image is None else imbalance_of(receiver_image)
    slot_s = nm.slot * nm.symbol_duration_s / nm.subcarriers * (1 + synced.clock_offset_ppm * 1e-6)
    estimates = Estimates(
        delay_s=synced.start_s + int(-index[0] % len(grid)) * slot_s,
        frequency_offset_hz=synced.frequency_offset_hz,
        clock_offset_ppm=synced.clock_offset_ppm,
        phase_drift_deg=synced.phase_drift_deg,
        gain_db=db(mean_power(fit.response[known])),
        phase_deg=math.degrees(math.atan2(gain.imag, gain.real)),
        dc_dbc=db(abs(mean + dc) ** 2 / power),
        lo_leakage_dbc=db(abs(leakage) ** 2 / power) if leakage else None,
        image_dbc=db(abs(source_image) ** 2 + abs(receiver_image or 0) ** 2),
        iq_gain_db=iq_gain_db,
        iq_phase_deg=iq_phase_deg,
    )
    data = frame_format.layout[index] == DATA
    if not data.any():
        raise FrameNotFoundError
    blocks = (np.cumsum(frame_format.layout == DATA) - 1)[index[data]]
    return Received(
        slots=slots,
        slot_index=index,
        sample_rate_hz=nm.sample_rate_hz * oversampling / nm.oversampling,
        equalised=equalised,
        channel=fit.response[known][0],
        estimates=estimates,
        lost_slots=synced.lost_slots,
        averaged=max(frames, 1),
        blocks=blocks,
        symbols=equalised[data],
        side_info=np.zeros(len(blocks), np.int64),
    )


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
    received = _equalise(samples, rate_hz, frame_format, frame_format.pilot_grid(), options)
    received = _with_symbols(received, frame_format, _read_side_info(received, frame_format))
    if (constellation := make_constellation(frame_format.modulation)) is None:
        return received
    decided = constellation.points[constellation.decide(received.symbols)]
    decided[:, list(frame_format.numerology.unused)] = 0
    grid = _full_grid(frame_format, received.blocks, decided, received.side_info)
    received = _equalise(samples, rate_hz, frame_format, grid, options)
    return _with_symbols(received, frame_format, _read_side_info(received, frame_format))


def _receive(samples: Complex, rate_hz: float, frame: Frame, options: ReceiverOptions) -> Received:
    if frame.format.side_information == "known":
        grid = _full_grid(frame.format, np.arange(frame.format.blocks), frame.symbols, frame.side_info)
        received = _equalise(samples, rate_hz, frame.format, grid, options)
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
