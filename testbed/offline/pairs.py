"""Measure a capture from a file, alone or against its reference."""

import logging
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from captures.recording import Recording
from testbed.offline.files import FileOptions, frame_in
from testbed.offline.pairing import read_pair
from waveforms.arrays import Complex
from waveforms.frame import Frame
from waveforms.metrics import db, mean_power, papr_db
from waveforms.receiver.alignment import Aligned, align, at_reference_times, nmse_db
from waveforms.receiver.measurement import Measurement, measure_frame
from waveforms.receiver.tuning import tuned
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import Channels, Spectrum, segment_for, welch

_log = logging.getLogger("testbed")
_POOR_MATCH_DB = -8.0  # a hard limiter leaves -6.7, and an amplifier in use under -15


def _align(seen: Recording, sent: Recording) -> Aligned:
    aligned = align(seen.samples, sent.samples, (sent.sample_rate_hz or 1.0) / (seen.sample_rate_hz or 1.0))
    if aligned.nmse_db > _POOR_MATCH_DB:
        _log.warning("the capture is little like the reference; check the files and both sample rates")
    if aligned.broken:
        _log.warning(
            "only samples %d to %d of the capture match the reference, and only they are used; "
            "samples may have been dropped",
            aligned.span.start,
            aligned.span.stop,
        )
    return aligned


def _estimates(aligned: Aligned, rate_hz: float | None) -> dict[str, float | None]:
    power = mean_power(aligned.capture)
    return {
        "delay_samples": aligned.delay_samples,
        "gain_db": db(abs(aligned.gain) ** 2),
        "frequency_offset_hz": aligned.cycles_per_sample * rate_hz if rate_hz else None,
        "clock_offset_ppm": aligned.clock_offset_ppm,
        "phase_drift_deg": aligned.phase_drift_deg,
        "dc_dbc": db(abs(aligned.dc) ** 2 / power),
        "lo_leakage_dbc": None if aligned.leakage is None else db(abs(aligned.leakage) ** 2 / power),
    }


def _measure_frame(seen: Recording, frame: Frame, **bands_hz: Any) -> tuple[Measurement, Complex, Complex]:
    if len(frame.samples) != len(frame.format.layout) * frame.format.slot_samples:
        raise ValueError("the reference is not one whole frame; give the file that `testbed generate` wrote")
    measured = measure_frame(seen.samples, seen.sample_rate_hz or frame.sample_rate_hz, frame, **bands_hz)
    if (found := len(measured.sent)) < frame.format.blocks:
        _log.warning("only %d of the frame's %d blocks are whole in the capture", found, frame.format.blocks)
    return measured, *measured.at_frame_rate(frame)


def _leakage(channels: Channels, spectrum: Spectrum, usable_hz: float) -> dict[str, Any]:
    if reason := channels.why_outside(-1, usable_hz) or channels.why_outside(1, usable_hz):
        _log.warning("no ACLR: %s", reason)
    return {
        "aclr_lower_db": channels.aclr_db(spectrum, -1, usable_hz),
        "aclr_upper_db": channels.aclr_db(spectrum, 1, usable_hz),
        "aclr_note": reason,
        "bandwidth_hz": channels.bandwidth_hz,
        "spacing_hz": channels.spacing_hz,
        "segment": len(spectrum.frequencies_hz),
        "occupied_bandwidth_hz": spectrum.occupied_bandwidth_hz(),
    }


def _frame_figures(seen: Recording, frame: Frame, **bands_hz: Any) -> dict[str, Any]:
    measured, played, output = _measure_frame(seen, frame, **bands_hz)
    for warning in measured.warnings:
        _log.warning("%s", warning)
    played, errors = played.astype(complex), measured.bit_errors
    figures = {
        "papr_db": measured.papr_db,
        "nmse_db": nmse_db(output, played * (np.vdot(played, output) / np.vdot(played, played))),
        "evm_db": measured.evm_db,
        "mse": measured.mse if frame.format.modulation == "gaussian" else None,
        "blocks": len(measured.sent),
        "side_info_error_rate": measured.side_info_error_rate,
    }
    if errors:
        figures |= {"ber": errors.ratio, "bits": errors.bits, "ber_low": errors.low, "ber_high": errors.high}
    leakage = _leakage(measured.channels, measured.spectrum, measured.usable_bandwidth_hz)
    return figures | leakage | {"estimates": asdict(measured.estimates)}


def measure_file(
    capture: str | Path,
    reference: str | Path | None = None,
    options: FileOptions | None = None,
    *,
    bandwidth_hz: float | None = None,
    spacing_hz: float | None = None,
    usable_bandwidth_hz: float | None = None,
) -> dict[str, Any]:
    """PAPR and ACLR; NMSE given a reference; EVM and BER when that came from ``generate_file``."""
    seen, sent = read_pair(capture, reference, options or FileOptions())
    if usable_bandwidth_hz is not None and not 0 < usable_bandwidth_hz <= (seen.sample_rate_hz or math.inf):
        raise ValueError(
            f"a usable bandwidth of {usable_bandwidth_hz:g} Hz must be above 0, and within the sample rate"
        )
    result: dict[str, Any] = dict.fromkeys(
        ("papr_db", "aclr_lower_db", "aclr_upper_db", "nmse_db", "evm_db", "ber")
    )
    if sent and (frame := frame_in(sent)):
        return result | _frame_figures(
            seen,
            frame,
            bandwidth_hz=bandwidth_hz,
            spacing_hz=spacing_hz,
            usable_bandwidth_hz=usable_bandwidth_hz or math.inf,
        )

    samples, rate_hz, centre_hz, offset_hz = seen.samples, seen.sample_rate_hz, 0.0, 0.0
    if not sent:
        result["papr_db"] = papr_db(samples)
    else:
        aligned = _align(seen, sent)
        # Without its offset, the band's edges fall on the same bins of the spectrum in every capture.
        samples = tuned(samples[aligned.span] - aligned.dc, aligned.cycles_per_sample)
        offset_hz = aligned.cycles_per_sample * (rate_hz or 0.0)
        result["papr_db"] = papr_db(at_reference_times(seen.samples, aligned))
        result |= {"nmse_db": aligned.nmse_db, "estimates": _estimates(aligned, rate_hz)}
    if bandwidth_hz is None and (own := frame_in(seen)):
        bandwidth_hz, centre_hz = own.format.numerology.bandwidth_hz, own.format.numerology.centre_hz
        spacing_hz = spacing_hz or 1.25 * bandwidth_hz
    if bandwidth_hz is None:
        _log.warning(
            "no ACLR: give the channel's width with --bandwidth%s", "" if rate_hz else ", and --rate"
        )
        return result | {"aclr_note": "no --bandwidth was given"}
    if rate_hz is None:
        raise ValueError(f"{capture} does not state its sample rate, which ACLR needs; give --rate")
    spectrum = welch(samples, rate_hz, segment_for(rate_hz, bandwidth_hz))
    spectrum = replace(spectrum, frequencies_hz=spectrum.frequencies_hz + offset_hz)
    channels = Channels(bandwidth_hz, spacing_hz or bandwidth_hz, centre_hz + offset_hz)
    return result | _leakage(channels, spectrum, usable_bandwidth_hz or USABLE_FRACTION * rate_hz)


@dataclass(frozen=True, eq=False)
class Pair:
    """What went in and what came out, sample for sample, with the bench's offsets taken out."""

    drive: Complex
    output: Complex
    sample_rate_hz: float | None
    estimates: dict[str, float | None]


def aligned_pair(seen: Recording, sent: Recording) -> Pair:
    if frame := frame_in(sent):
        measured, played, output = _measure_frame(seen, frame)
        return Pair(played, output, frame.sample_rate_hz, asdict(measured.estimates))
    aligned = _align(seen, sent)
    return Pair(
        aligned.reference, aligned.capture, seen.sample_rate_hz, _estimates(aligned, seen.sample_rate_hz)
    )
