"""Fit an amplifier model to a capture and its reference, or to a log."""

import logging
from dataclasses import asdict, replace
from pathlib import Path

from calibration.amplifiers import Polynomial
from calibration.fitting import Fit, Orders, fit_model
from captures.log import is_log
from testbed.offline.files import FileOptions
from testbed.offline.pairing import read_pair
from testbed.offline.pairs import aligned_pair
from testbed.offline.run import Run

_log = logging.getLogger("testbed")
_TRUSTED_STRAY_DB = 3.0
_SLIGHT_COST_DB = 3.0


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
    unconstrained: bool = False,
) -> Fit:
    """Fit to an output and its input, or to a log, whose model then has the amplifier's own gain and power."""
    options = options or FileOptions()
    if reference is None and is_log(Path(capture)):
        run = Run(capture)
        index = _widest_point(run) if options.point is None else options.point
        details = run.details(index)
        drive, output, rate_hz = details.drive, details.output, run.played(index).sample_rate_hz
        estimates = asdict(details.measurement.estimates)
    else:
        seen, sent = read_pair(capture, reference, options)
        if sent is None:
            raise ValueError(f"{capture} is not a log, so give the amplifier's input with --reference")
        pair = aligned_pair(seen, sent)
        drive, output, rate_hz, estimates = pair.drive, pair.output, pair.sample_rate_hz, pair.estimates
    fit = fit_model(drive, output, model, orders, rate_hz, unconstrained=unconstrained)
    if isinstance(fit.model, Polynomial) and fit.model.terms[:, :2].any() and rate_hz is None:
        _log.warning("without --rate the model's memory is in samples, of whatever signal it is given")
    if fit.gain_stray_db > _TRUSTED_STRAY_DB:
        _log.warning(
            "the model's gain for a small signal strays by %.0f dB across the rate; unless the amplifier's does "
            "too, trust it only for signals like this record's, and not for predistortion",
            fit.gain_stray_db,
        )
    free_db = fit.unconstrained_nmse_db
    if free_db is not None and fit.nmse_db - free_db > _SLIGHT_COST_DB:
        _log.warning(
            "holding the gain beside the band flat costs %.1f dB of NMSE; --unconstrained reaches %.1f dB, "
            "with a model for signals like this record's alone",
            fit.nmse_db - free_db,
            free_db,
        )
    return replace(fit, estimates=estimates)
