"""A capture and its reference from files: measure it, or fit a model to the two."""

import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration.amplifiers import Polynomial
from calibration.fitting import Fit, Orders, fit_model
from captures.log import is_log
from captures.recording import Recording
from testbed.offline.files import FileOptions, frame_in, read_capture
from testbed.offline.run import Run
from waveforms.arrays import Complex
from waveforms.frame import Frame
from waveforms.metrics import looks_clipped, papr_db
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.alignment import Aligned, align, nmse_db
from waveforms.receiver.measurement import Measurement, measure_frame
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import Channels, Spectrum, segment_for, welch

_log = logging.getLogger("testbed")


def _iq(path: str | Path, recording: Recording) -> Recording:
    if not np.iscomplexobj(recording.samples):
        raise ValueError(f"{path} is a real record, not I,Q; give --carrier to down-convert it")
    return recording


def _read_pair(
    capture: str | Path, reference: str | Path | None, options: FileOptions
) -> tuple[Recording, Recording | None]:
    seen = _iq(capture, read_capture(capture, options))
    overranged = ReceiveError(
        f"{capture}: the ADC was overranged (samples pile up on its rails); lower its gain"
    )
    if seen.overrange:
        raise overranged
    if reference is None:
        if looks_clipped(seen.samples):  # which a made-up signal can do too
            _log.warning(
                "%s: samples pile up on one level; if an ADC was overranged, trust no figure", capture
            )
        return seen, None
    if is_log(Path(reference)) and options.point is not None:
        return seen, Run(reference).played(options.point)
    try:
        sent = read_capture(reference)
    except ValueError:
        if options.format is None:
            raise
        sent = read_capture(reference, FileOptions(format=options.format))
    if not np.iscomplexobj(sent.samples) and options.carrier_hz:
        sent = read_capture(reference, options)
    if looks_clipped(seen.samples) and not looks_clipped(sent.samples):
        raise overranged
    if seen.sample_rate_hz is None and sent.sample_rate_hz:
        _log.warning("%s states no rate; trying the reference's, %g S/s", capture, sent.sample_rate_hz)
        seen = replace(seen, sample_rate_hz=sent.sample_rate_hz)
    return seen, replace(_iq(reference, sent), sample_rate_hz=sent.sample_rate_hz or seen.sample_rate_hz)


def _align(seen: Recording, sent: Recording) -> Aligned:
    return align(seen.samples, sent.samples, (sent.sample_rate_hz or 1.0) / (seen.sample_rate_hz or 1.0))


def _measure_frame(
    seen: Recording, frame: Frame, bandwidth_hz: float | None = None, spacing_hz: float | None = None
) -> tuple[Measurement, Complex, Complex]:
    if len(frame.samples) != len(frame.format.layout) * frame.format.slot_samples:
        raise ValueError("the reference is not one whole frame; give the file that `testbed generate` wrote")
    rate_hz = seen.sample_rate_hz or frame.sample_rate_hz
    measured = measure_frame(seen.samples, rate_hz, frame, bandwidth_hz=bandwidth_hz, spacing_hz=spacing_hz)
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


def measure_file(
    capture: str | Path,
    reference: str | Path | None = None,
    options: FileOptions | None = None,
    *,
    bandwidth_hz: float | None = None,
    spacing_hz: float | None = None,
) -> dict[str, Any]:
    """PAPR and ACLR; NMSE given a reference; EVM and BER when that came from ``generate_file``."""
    seen, sent = _read_pair(capture, reference, options or FileOptions())
    result: dict[str, Any] = dict.fromkeys(
        ("papr_db", "aclr_lower_db", "aclr_upper_db", "nmse_db", "evm_db", "ber")
    )
    if sent and (frame := frame_in(sent)):
        measured, played, output = _measure_frame(
            seen, frame, bandwidth_hz=bandwidth_hz, spacing_hz=spacing_hz
        )
        played, errors = played.astype(complex), measured.bit_errors
        result |= {
            "papr_db": measured.papr_db,
            "nmse_db": nmse_db(output, played * (np.vdot(played, output) / np.vdot(played, played))),
            "evm_db": measured.evm_db,
            "mse": None if errors else measured.mse,
            "blocks": len(measured.sent),
            "side_info_error_rate": measured.side_info_error_rate,
        }
        if errors:
            result |= {
                "ber": errors.ratio,
                "bits": errors.bits,
                "ber_low": errors.low,
                "ber_high": errors.high,
            }
        result |= _leakage(measured.channels, measured.spectrum, measured.usable_bandwidth_hz)
        return result | {"estimates": asdict(measured.received.estimates)}

    samples, rate_hz, centre_hz = seen.samples, seen.sample_rate_hz, 0.0
    if sent:
        aligned = _align(seen, sent)
        samples, centre_hz = samples[aligned.span], aligned.cycles_per_sample * (rate_hz or 0.0)
        estimates = {"delay_samples": aligned.delay_samples, "gain_db": 20 * math.log10(abs(aligned.gain))}
        result |= {
            "nmse_db": aligned.nmse_db,
            "estimates": estimates | {"frequency_offset_hz": centre_hz if rate_hz else None},
        }
    result["papr_db"] = papr_db(samples)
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
    channels = Channels(bandwidth_hz, spacing_hz or bandwidth_hz, centre_hz)
    return result | _leakage(channels, spectrum, USABLE_FRACTION * rate_hz)


def _widest_point(run: Run) -> int:
    """The one whose peaks reach furthest, since a model knows nothing past them."""
    measured = [point for point in run.analyze() if point.problem is None]
    if not measured:
        raise ValueError(f"{run.path} has no measured point to fit")
    return max(measured, key=lambda p: (not p.predistorted, (p.input_dbm or 0) + (p.papr_db or 0))).index


def fit_file(
    capture: str | Path,
    reference: str | Path | None = None,
    options: FileOptions | None = None,
    *,
    model: str = "gmp",
    orders: Orders | None = None,
) -> Fit:
    """Fit to an output and its input, or to a log, whose model then has the amplifier's own gain and power."""
    options = options or FileOptions()
    if reference is None:
        if not is_log(Path(capture)):
            read_capture(capture, options)  # a missing or damaged file is the first thing to hear of
            raise ValueError(f"{capture} is not a log, so give the amplifier's input with --reference")
        run = Run(capture)
        index = _widest_point(run) if options.point is None else options.point
        details = run.details(index)
        return fit_model(details.drive, details.output, model, orders, run.played(index).sample_rate_hz)
    seen, sent = _read_pair(capture, reference, options)
    assert sent is not None
    if frame := frame_in(sent):
        _, played, output = _measure_frame(seen, frame)
        return fit_model(played, output, model, orders, frame.sample_rate_hz)
    aligned = _align(seen, sent)
    fit = fit_model(aligned.reference, aligned.capture, model, orders, seen.sample_rate_hz)
    if isinstance(fit.model, Polynomial) and fit.model.terms[:, :2].any() and seen.sample_rate_hz is None:
        _log.warning("without --rate the model's memory is in samples, of whatever signal it is given")
    return fit
