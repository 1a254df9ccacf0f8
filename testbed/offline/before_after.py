"""A capture as predistortion sees it: against the waveform that was wanted, not the one that was played."""

import numpy as np

from calibration.characterisation import Curves, characterise
from calibration.response import without_response
from testbed.offline.point import Details
from testbed.playing import Playable, PlayedFrame
from testbed.records import Plain
from waveforms.arrays import Complex, Real
from waveforms.metrics import db, mean_power
from waveforms.receiver.measurement import Measurement
from waveforms.receiver.plain import PlainMeasurement

_BINS = 512


def one_period(details: Details, playable: Playable) -> Complex | None:
    """The output, sample for sample with the waveform. None if part of it was not found."""
    count, measurement = len(playable.samples), details.measurement
    if isinstance(measurement, Measurement) and isinstance(playable, PlayedFrame):
        slots, first = np.unique(measurement.slot_index, return_index=True)
        if len(slots) < len(playable.frame.format.layout):
            return None
        return details.output.reshape(len(measurement.slot_index), -1)[first].ravel()
    return details.output[:count] if len(details.output) >= count else None


def chain_curves(details: Details, playable: Playable) -> Curves:
    """AM/AM and AM/PM of predistorter and amplifier together, without the path's linear response."""
    if (output := one_period(details, playable)) is None:
        return details.curves
    wanted = playable.samples * mean_power(details.drive) ** 0.5
    return characterise(
        wanted, without_response(wanted, output, playable.bandwidth_hz / playable.sample_rate_hz)
    )


def thinned_spectrum(measurement: Measurement | PlainMeasurement) -> tuple[Real, Real]:
    """Frequencies and dBm/Hz, out to the alternate channels, in few enough points to keep and to draw."""
    spectrum = measurement.spectrum
    reach_hz = min(measurement.usable_bandwidth_hz / 2, 2.6 * measurement.channels.spacing_hz)
    shown = np.flatnonzero(np.abs(spectrum.frequencies_hz) <= reach_hz)
    width = max(len(shown) // _BINS, 1)
    groups = shown[: len(shown) // width * width].reshape(-1, width)
    return spectrum.frequencies_hz[groups].mean(axis=1), 10 * np.log10(
        spectrum.density[groups].mean(axis=1) + 1e-30
    )


def plain_of(details: Details, playable: Playable, aclr_db: float | None) -> Plain:
    curves = chain_curves(details, playable)
    frequencies_hz, density_dbm_per_hz = thinned_spectrum(details.measurement)
    return Plain(
        output_dbm=db(details.measurement.power),
        evm_db=details.measurement.evm_db,
        aclr_db=aclr_db,
        input_dbm=curves.input_dbm,
        gain_db=curves.gain_db,
        phase_deg=curves.phase_deg,
        frequencies_hz=frequencies_hz,
        density_dbm_per_hz=density_dbm_per_hz,
    )
