"""Take a predistorter out of a log, and apply one to a waveform file."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration.predistortion import Predistorter
from captures.recording import Recording, check_count
from testbed.offline.files import PLAYED_PEAK, FileOptions, read_capture, write_recording
from testbed.offline.predistorted import UNSEEN, method_of, warnings_of
from testbed.offline.run import Run, playable_of, record_of
from waveforms.loops import Loop
from waveforms.metrics import db, mean_power, papr_db

_log = logging.getLogger("testbed")
_LEAST_SAMPLES = 32
_WIDER = 1.1  # than the signal that it learned on, is worth a warning
_HIGHER_DB = 1.0  # and so are peaks this much higher


def _only_predistorted(run: Run) -> int:
    indices = [index for index in run.indices if record_of(run, index).predistorter]
    if len(indices) == 1:
        return indices[0]
    if indices:
        listed = ", ".join(map(str, indices[:20])) + (" and more" if len(indices) > 20 else "")
        raise ValueError(f"{run.path} has a predistorter at points {listed}; pick one with --point N")
    raise ValueError(
        f"{run.path} has no predistorter; one is learned with sweep.predistortion = true and the polynomial method"
    )


def predistorter_in(log: str | Path, point: int | None = None) -> Predistorter:
    run = Run(log)
    record = record_of(run, _only_predistorted(run) if point is None else point)
    if (method := method_of(record)) != "polynomial" or record.predistorter is None:
        reasons = {
            None: "was measured without predistortion",
            "direct": "corrected its own waveform, which serves no other; `testbed convert --played` exports it",
        }
        reason = reasons.get(method, "kept no round of its learning, and played the plain signal")
        raise ValueError(f"{run.path}: point {record.index} {reason}")
    found = run.point(record.index)
    unseen = (UNSEEN,) if found.problem is None and found.aclr_db is None else ()  # an older log does not say
    for note in dict.fromkeys((*warnings_of(record), *unseen)):
        _log.warning("point %d: %s", record.index, note)
    playable = playable_of(run, record.setting.waveform, record.setting.modulation)
    return replace(
        record.predistorter,
        sample_rate_hz=playable.sample_rate_hz,
        bandwidth_hz=playable.bandwidth_hz,
        frequency_hz=record.setting.frequency_hz,
        input_dbm=record.burst.input_dbm,
    )


def conditions_of(predistorter: Predistorter) -> dict[str, float | None]:
    """Where it holds."""
    names = ("sample_rate_hz", "bandwidth_hz", "frequency_hz", "input_dbm")
    return {name: getattr(predistorter, name) for name in names}


@dataclass(frozen=True)
class Predistorted:
    paths: list[Path]
    figures: dict[str, float | None]


def _as_learned(source: str | Path, recording: Recording, predistorter: Predistorter) -> Loop:
    """Of unit mean power, and at the rate that the predistorter's delays are in."""
    samples, rate_hz = recording.samples, recording.sample_rate_hz
    if not np.iscomplexobj(samples):
        raise ValueError(f"{source} is a real record, not I,Q; give --carrier to down-convert it")
    if len(samples) < _LEAST_SAMPLES or not 0 < mean_power(samples) < np.inf:
        raise ValueError(f"{source} is all zeros, not finite, or under {_LEAST_SAMPLES} samples")
    if rate_hz is None:
        raise ValueError(f"{source} does not state its sample rate; give --rate")
    loop = Loop(samples / mean_power(samples) ** 0.5, rate_hz, rate_hz)
    width_hz, learned_hz = loop.width_hz(0.99), predistorter.sample_rate_hz or rate_hz
    if width_hz > learned_hz:
        raise ValueError(
            f"{source} is {width_hz:.4g} Hz wide, and the predistorter runs at {learned_hz:.4g} S/s"
        )
    if predistorter.bandwidth_hz and width_hz > _WIDER * predistorter.bandwidth_hz:
        message = "%s is %.4g Hz wide, and the predistorter knows the amplifier over only %.4g Hz"
        _log.warning(message, source, width_hz, predistorter.bandwidth_hz)
    if loop.count_at(learned_hz) == len(samples):
        return loop
    check_count(loop.count_at(learned_hz))
    _log.warning("%s is resampled, as a loop, to the predistorter's %.10g S/s", source, learned_hz)
    return loop.at_rate(learned_hz)


def predistort_file(
    source: str | Path,
    target: str | Path,
    predistorter: Predistorter,
    options: FileOptions | None = None,
    *,
    format: str | None = None,
    force: bool = False,
) -> Predistorted:
    """The result holds at the mean input power, and the carrier, that the predistorter was learned at."""
    recording = read_capture(source, options)
    loop = _as_learned(source, recording, predistorter)
    if (over_db := papr_db(loop.samples) - db(predistorter.max_amplitude**2)) > _HIGHER_DB:
        _log.warning(
            "%s peaks %.1f dB higher than the signal that the predistorter learned on", source, over_db
        )
    played = predistorter(loop.samples)
    # A frame's description holds only at its own rate.
    metadata = recording.metadata if len(played) == len(recording.samples) else {}
    result = Recording(
        played * (PLAYED_PEAK / float(np.abs(played).max())),
        loop.sample_rate_hz,
        predistorter.frequency_hz,
        metadata,
    )
    figures = {"papr_db": replace(loop, samples=played).crest_db, "plain_papr_db": loop.crest_db}
    return Predistorted(
        write_recording(Path(target), result, format, force), figures | conditions_of(predistorter)
    )
