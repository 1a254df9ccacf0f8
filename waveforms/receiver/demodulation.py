"""From a capture to equalised subcarriers, with everything that was estimated on the way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from waveforms.arrays import Complex, Integers, Mask
from waveforms.frame import DATA, FrameFormat
from waveforms.metrics import db, mean_power
from waveforms.numerology import Numerology
from waveforms.receiver.acquisition import FrameNotFoundError, ReceiveError
from waveforms.receiver.equaliser import (
    ChannelFit,
    Equaliser,
    fit_channel,
    fit_images,
    fit_tones,
    imbalance_of,
    subcarriers_of,
)
from waveforms.receiver.sync import Known, Synced, synchronise
from waveforms.resample import USABLE_FRACTION

ENOUGH_PILOTS = 8
_MOST_TONE_FITS, _TONES_SETTLED = 12, 1e-6
_WIDEST_OVERSAMPLING = 8  # holds the alternate channels
_IMAGE_IN_BAND = (
    0.125  # of the bandwidth: at a larger offset the receiver's image leaves the bins that it is fitted on
)
_LEAST_EXPLAINED = 0.25  # of the power that a fit leaves free; a saturated amplifier's output has over 0.7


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
    image_dbc: float | None  # IQ imbalance of source and receiver together; a file has no estimate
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


@dataclass(frozen=True, eq=False)
class _Slots:
    """The synchronised capture in time and on its active subcarriers, beside what was sent."""

    samples: Complex
    index: Integers
    seen: Complex
    sent: Complex  # zero where it is not known

    @property
    def known(self) -> Mask:
        return np.asarray(self.sent.any(axis=1))

    def fit(self, options: ReceiverOptions) -> ChannelFit:
        return fit_channel(self.seen, self.sent, options.equaliser, options.tracking)


def _oversampling(rate_hz: float, nm: Numerology) -> int:
    """The frame's own, or a multiple that keeps the adjacent channels of a capture that is wider."""
    factor = min(
        math.ceil(rate_hz / nm.sample_rate_hz - 0.01), math.ceil(_WIDEST_OVERSAMPLING / nm.oversampling)
    )
    return nm.oversampling * max(factor, 1)


def _tone_bins(synced: Synced, nm: Numerology) -> Integers:
    """The active bins, and then the others in which DC or the LO's leakage lies."""
    near_dc = round(-synced.frequency_offset_hz * nm.symbol_duration_s) + np.arange(-2, 3)
    kept = np.abs(near_dc) < 0.5 * USABLE_FRACTION * nm.subcarriers * synced.slots.shape[1] / nm.slot
    return np.concatenate([nm.bins, np.setdiff1d(np.append(near_dc[kept], 0), nm.bins)])


def _without_tones(
    synced: Synced, sent: Complex, nm: Numerology, options: ReceiverOptions
) -> tuple[_Slots, complex, complex]:
    """Y = H·X + dc·R + leakage, where R is the carrier correction. Also returns dc and leakage.

    After that correction the receiver's DC turns, while the source's LO leakage stands still.
    """
    bins, width = _tone_bins(synced, nm), len(nm.bins)
    seen, turning = subcarriers_of(synced.slots, nm, bins), subcarriers_of(synced.rotation, nm, bins)
    still = np.broadcast_to((bins == 0) * math.sqrt(nm.subcarriers), seen.shape)
    dc = leakage = 0j
    cleaned, model = _Slots(synced.slots, synced.index, seen[:, :width], sent), np.zeros_like(seen)
    # A few pilots cannot tell a tone from the channel on its subcarrier, which is then taken from its neighbours.
    few_pilots = cleaned.known.sum() < ENOUGH_PILOTS and not cleaned.known.all()
    for done in range(_MOST_TONE_FITS):  # the tones bias the first channel estimate
        response = cleaned.fit(options).response
        if few_pilots:
            beside = np.pad(response, ((0, 0), (1, 1)), "reflect")
            response = np.asarray((beside[:, :-2] + beside[:, 2:]) / 2)
        model[:, :width] = response * sent
        last = dc, leakage
        dc, leakage = fit_tones(seen, model, [turning, still], few_pilots or options.equaliser == "flat")
        cleaned = replace(cleaned, seen=(seen - dc * turning - leakage * still)[:, :width])
        if done and abs(dc - last[0]) ** 2 + abs(leakage - last[1]) ** 2 < _TONES_SETTLED * mean_power(model):
            break
    samples = synced.slots
    samples -= dc * synced.rotation + leakage  # in place, since a capture can be large
    return cleaned, dc, leakage


def _averaged(slots: _Slots, frames: int) -> _Slots:
    length = len(slots.index) // frames
    samples, seen = (
        values.reshape(frames, length, -1).mean(axis=0) for values in (slots.samples, slots.seen)
    )
    return _Slots(samples, slots.index[:length], seen, slots.sent[:length])


def equalise(seen: Complex, sent: Complex, fit: ChannelFit, nm: Numerology) -> Complex:
    """X + (Y/H − X) / √kept, on all N subcarriers.

    A fit absorbs some of the error it is fitted on. Giving that share back leaves EVM and BER as a receiver that
    knew the channel would have them.
    """
    known = sent.any(axis=1)
    explained = mean_power((fit.response * sent)[known])
    if explained < (1 - (1 - _LEAST_EXPLAINED) * fit.kept) * mean_power(seen[known]):
        raise FrameNotFoundError
    equalised = np.zeros((len(seen), nm.subcarriers), complex)
    error = seen / fit.response - sent
    equalised[:, nm.active] = sent + error / np.where(known, fit.kept**0.5, 1)[:, None]
    return equalised


def _delay_s(synced: Synced, slots_a_frame: int, nm: Numerology) -> float:
    """To the frame's next start."""
    slot_s = nm.slot * nm.symbol_duration_s / nm.subcarriers * (1 + synced.clock_offset_ppm * 1e-6)
    return synced.start_s + int(-synced.index[0] % slots_a_frame) * slot_s


def demodulate(
    samples: Complex, rate_hz: float, frame_format: FrameFormat, known: Known, options: ReceiverOptions
) -> Received:
    """Synchronise and equalise on the subcarrier values that are known."""
    nm, grid = frame_format.numerology, known.grid
    oversampling = _oversampling(rate_hz, nm)
    synced = synchronise(samples, rate_hz, nm, known, oversampling, options.tracking)
    sent = grid[synced.index][:, nm.active]
    if not sent.any():
        raise FrameNotFoundError
    slots, dc, leakage = _without_tones(synced, sent, nm, options)
    fit = slots.fit(options)
    model = fit.response * slots.sent
    source_image, receiver_image = fit_images(
        synced.rotation, np.asarray((slots.seen - model) / fit.kept), model, nm
    )
    if abs(synced.frequency_offset_hz) > _IMAGE_IN_BAND * nm.bandwidth_hz:
        receiver_image = None
    frames = max(len(slots.index) // len(grid), 1) if options.average else 1
    if frames > 1:
        slots = _averaged(slots, frames)
        fit = slots.fit(options)
    equalised = equalise(slots.seen, slots.sent, fit, nm)
    data = frame_format.layout[slots.index] == DATA
    if not data.any():
        raise FrameNotFoundError

    response, power = fit.response[slots.known], mean_power(slots.samples)
    if abs(leakage) ** 2 > power:  # the least error in the phase would spread more of it than there is noise
        raise ReceiveError(
            "the source's LO leakage is stronger than the signal; null it, or lower the source's gain"
        )
    gain = complex(response[0].mean())
    iq_gain_db, iq_phase_deg = (None, None) if receiver_image is None else imbalance_of(receiver_image)
    estimates = Estimates(
        delay_s=_delay_s(synced, len(grid), nm),
        frequency_offset_hz=synced.frequency_offset_hz,
        clock_offset_ppm=synced.clock_offset_ppm,
        phase_drift_deg=synced.phase_drift_deg,
        gain_db=db(mean_power(response)),
        phase_deg=math.degrees(math.atan2(gain.imag, gain.real)),
        dc_dbc=db(abs(synced.dc + dc) ** 2 / power),
        lo_leakage_dbc=db(abs(leakage) ** 2 / power) if leakage else None,
        image_dbc=db(abs(source_image) ** 2 + abs(receiver_image or 0) ** 2),
        iq_gain_db=iq_gain_db,
        iq_phase_deg=iq_phase_deg,
    )
    blocks = (np.cumsum(frame_format.layout == DATA) - 1)[slots.index[data]]
    return Received(
        slots=slots.samples,
        slot_index=slots.index,
        sample_rate_hz=nm.sample_rate_hz * oversampling / nm.oversampling,
        equalised=equalised,
        channel=response[0],
        estimates=estimates,
        lost_slots=synced.lost_slots,
        averaged=frames,
        blocks=blocks,
        symbols=equalised[data],
        side_info=np.zeros(len(blocks), np.int64),
    )
