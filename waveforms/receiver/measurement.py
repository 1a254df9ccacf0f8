"""Every metric of one capture of a known frame."""

import math
from dataclasses import dataclass, replace

import numpy as np

from waveforms.arrays import Complex, Real
from waveforms.frame import DATA, Frame
from waveforms.metrics import BitErrors, db, mean_power, papr_db
from waveforms.receiver.chain import receive
from waveforms.receiver.demodulation import Estimates, Received, ReceiverOptions
from waveforms.receiver.link import judge_link
from waveforms.receiver.tuning import usable_around
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import Channels, Spectrum, segment_for, welch

PARTS = 20
SHARES = ("slots", "power", "error", "symbols", "main", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Measurement:
    received: Received
    samples: Complex  # the capture on the frame's time base
    slot_index: tuple[int, ...]  # the frame's slots that ``samples`` holds, in its order
    sent: Complex  # [blocks, data subcarriers], as is ``symbols``
    symbols: Complex
    power: float
    papr_db: float
    evm_db: float
    evm_by_subcarrier_db: Real
    mse: float
    bit_errors: BitErrors | None  # None for Gaussian symbols, or with a warning
    side_info_error_rate: float | None  # None when the receiver is told it
    spectrum: Spectrum
    channels: Channels
    usable_bandwidth_hz: float
    # For each name in SHARES, its sum over each consecutive part of the frame: the stuff of a jackknife.
    shares: dict[str, Real]
    warnings: tuple[str, ...] = ()

    @property
    def estimates(self) -> Estimates:
        return self.received.estimates

    @property
    def averaged(self) -> int:
        return self.received.averaged

    def aclr_db(self, channel: int) -> float | None:
        return self.channels.aclr_db(self.spectrum, channel, self.usable_bandwidth_hz)

    def at_frame_rate(self, frame: Frame, played: Complex | None = None) -> tuple[Complex, Complex]:
        """What was played and what came out, sample for sample."""
        each = frame.format.slot_samples
        rows = (frame.samples if played is None else played).reshape(-1, each)[list(self.slot_index)]
        return rows.ravel(), self.samples[:: len(self.samples) // rows.size]


def measure_frame(
    samples: Complex,
    rate_hz: float,
    frame: Frame,
    options: ReceiverOptions | None = None,
    *,
    bandwidth_hz: float | None = None,
    spacing_hz: float | None = None,
    usable_bandwidth_hz: float = math.inf,
    segment: int | None = None,
) -> Measurement:
    """Receive and measure. The ACLR bands default to the frame's own width, 1.25 widths apart."""
    nm, layout = frame.format.numerology, frame.format.layout
    bandwidth_hz = bandwidth_hz or nm.bandwidth_hz
    channels = Channels(bandwidth_hz, spacing_hz or 1.25 * bandwidth_hz, nm.centre_hz)
    received = receive(samples, rate_hz, frame, options)
    usable_hz = usable_around(
        received.estimates.frequency_offset_hz, nm.bandwidth_hz, rate_hz, usable_bandwidth_hz
    )

    # In frame order, Welch's segments fall on the same blocks wherever the capture happened to start.
    count = len(received.slot_index)
    whole = count % len(layout) == 0
    order = np.roll(np.arange(count), received.slot_index[0] if whole else 0)
    slots = received.slots[order]
    aligned = slots.ravel()
    segment = segment or segment_for(received.sample_rate_hz, bandwidth_hz)
    parts = max(min(PARTS, len(received.blocks) // 2, len(aligned) // segment), 1)
    spectrum = welch(aligned, received.sample_rate_hz, segment, periodic=whole, parts=parts)

    data = frame.format.data_subcarriers
    sent, symbols = frame.symbols[received.blocks][:, data], received.symbols[:, data]
    error, reference = np.abs(symbols - sent) ** 2, np.abs(sent) ** 2
    part_of = np.empty(count, int)
    part_of[order] = (np.arange(count) + 0.5) * parts / count
    is_data = layout[received.slot_index] == DATA
    data_part = part_of[is_data]
    slot_power = np.mean(np.abs(received.slots) ** 2, axis=1, dtype=float)
    shares = (
        np.bincount(part_of).astype(float),
        np.bincount(part_of, slot_power),
        np.bincount(data_part, error.sum(axis=1), parts),
        np.bincount(data_part, reference.sum(axis=1), parts),
        *(channels.power_parts(spectrum, channel) for channel in (0, -1, 1)),
    )

    link = judge_link(samples, rate_hz, frame, received, options)
    side_info, mse = link.side_info[received.blocks], float(error.mean())
    if link.side_info_error_rate:
        as_read = frame.format.make_scheme().decode(received.equalised[is_data], side_info)
        mse = mean_power(as_read[:, data] - sent)
    return Measurement(
        received=replace(received, side_info=side_info),
        samples=aligned,
        slot_index=tuple(received.slot_index[order].tolist()),
        sent=sent,
        symbols=symbols,
        power=float(slot_power.mean()),
        papr_db=papr_db(aligned),
        evm_db=db(error.sum() / reference.sum()),
        evm_by_subcarrier_db=10 * np.log10(error.mean(axis=0) / reference.mean() + 1e-30),
        mse=mse,
        bit_errors=link.bit_errors,
        side_info_error_rate=link.side_info_error_rate,
        spectrum=spectrum,
        channels=channels,
        usable_bandwidth_hz=min(usable_hz, USABLE_FRACTION * received.sample_rate_hz),
        shares=dict(zip(SHARES, shares, strict=True)),
        warnings=link.warnings,
    )
