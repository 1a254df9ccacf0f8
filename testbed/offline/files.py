"""Single sample files, and captures out of logs: read, generate, describe and convert them."""

import itertools
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibration.paths import response_of
from calibration.touchstone import parse_network
from captures.formats import read_samples, scaled_to_fit, write_samples
from captures.formats.known import is_touchstone, to_write
from captures.log import is_log
from captures.recording import Recording
from captures.text import read_text
from testbed.offline.run import Run
from waveforms.frame import PLUG_IN, Frame
from waveforms.metrics import mean_power

_log = logging.getLogger("testbed")
PLAYED_PEAK = 0.7  # of full scale: what DACs take without their interpolators clipping


@dataclass(frozen=True)
class FileOptions:
    """For files that do not say. ``point`` picks a capture out of a log.

    ``channel`` picks one of the capture's signals, and ``reference_channel`` one of the reference's.
    """

    rate_hz: float | None = None
    format: str | None = None
    carrier_hz: float | None = None
    channel: str | None = None
    point: int | None = None
    reference_channel: str | None = None


def read_capture(path: str | Path, options: FileOptions | None = None) -> Recording:
    recording = read_quietly(Path(path), options or FileOptions())
    say_notes(path, recording)
    return recording


def say_notes(path: str | Path, recording: Recording) -> None:
    for note in recording.notes:
        _log.warning("%s: %s", path, note)


def read_quietly(path: Path, options: FileOptions) -> Recording:
    if is_log(path):
        if options.point is None:
            raise ValueError(f"{path} is a log; pick a capture with --point N (`testbed analyze` lists them)")
        return Run(path).samples(options.point)
    if options.point is not None:
        raise ValueError(f"--point picks a capture from a log, and {path} is none")
    return read_samples(
        path,
        rate_hz=options.rate_hz,
        format=options.format,
        carrier_hz=options.carrier_hz,
        channel=options.channel,
    )


def write_recording(path: Path, recording: Recording, format_name: str | None, force: bool) -> list[Path]:
    fitted = scaled_to_fit(path, recording, format=format_name)
    for note in fitted.notes[len(recording.notes) :]:
        _log.warning("%s: %s", path, note)
    path.parent.mkdir(parents=True, exist_ok=True)
    written = write_samples(path, fitted, format=format_name, force=force)
    entry, _ = to_write(path, format_name)
    if recording.sample_rate_hz and not (recording.metadata or entry.holds_metadata or entry.name == "wv"):
        _log.warning(
            "%s may not keep the sample rate; read it with --rate %.10g", path, recording.sample_rate_hz
        )
    return written


def generate_file(
    path: str | Path, frame: Frame, *, format: str | None = None, force: bool = False
) -> list[Path]:
    """Write one period of a frame, peaking at 0.7 of full scale, with all that its receiver needs."""
    samples = frame.samples * (PLAYED_PEAK / float(np.abs(frame.samples).max()))
    recording = Recording(samples, frame.sample_rate_hz, metadata={"frame": frame.describe()})
    return write_recording(Path(path), recording, format, force)


def convert_file(
    source: str | Path,
    target: str | Path,
    options: FileOptions | None = None,
    *,
    played: bool = False,
    format: str | None = None,
    force: bool = False,
) -> list[Path]:
    """``played`` takes what the source played at a log's point, in place of its capture."""
    recording = read_capture(source, options)
    if played:
        if options is None or options.point is None:
            raise ValueError("--played goes with a log and --point N")
        recording = Run(source).played(options.point)
    return write_recording(Path(target), recording, format, force)


def describe_file(path: str | Path, options: FileOptions | None = None) -> dict[str, Any]:
    if is_log(Path(path)) and (options is None or options.point is None):
        run = Run(path)
        summary = {"name": run.name, "mode": run.mode, "started": run.started, "status": run.status}
        return summary | {"points": len(run.indices), "samples": None, "sample_rate_hz": None, "rms": None}
    if is_touchstone(Path(path)) and (options is None or options.format is None):
        return _describe_network(Path(path), options.carrier_hz if options else None)
    recording = read_capture(path, options)
    samples, rate_hz = recording.samples, recording.sample_rate_hz
    return {
        "samples": len(samples),
        "sample_rate_hz": rate_hz,
        "duration_s": len(samples) / rate_hz if rate_hz else None,
        "frequency_hz": recording.frequency_hz,
        "complex": bool(np.iscomplexobj(samples)),
        "rms": math.sqrt(mean_power(samples)),
        "peak": float(np.abs(samples).max()),
        "overrange": recording.overrange,
        "scheme": frame.format.scheme if (frame := frame_in(recording)) else None,
    }


def _describe_network(path: Path, carrier_hz: float | None) -> dict[str, Any]:
    """A Touchstone file: its range, and each transmission at the carrier or else at its least and most."""
    network = parse_network(read_text(path), str(path))
    frequencies_hz, ports = network.frequencies_hz, range(1, network.ports + 1)
    result: dict[str, Any] = {
        "ports": network.ports,
        "frequencies": len(frequencies_hz),
        "start_hz": float(frequencies_hz[0]),
        "stop_hz": float(frequencies_hz[-1]),
        "frequency_hz": carrier_hz,
    }
    for start, end in itertools.permutations(ports, 2):
        response = response_of(network, str(path), start, end)
        gains_db = response.gain_db(frequencies_hz if carrier_hz is None else carrier_hz)
        extremes = {"min_db": float(gains_db.min()), "max_db": float(gains_db.max())}
        result[f"s{end}{start}"] = extremes if carrier_hz is None else {"gain_db": float(gains_db)}
    return result | {"samples": None, "sample_rate_hz": None, "rms": None}


def frame_in(recording: Recording) -> Frame | None:
    description = recording.metadata.get("frame")
    if not isinstance(description, Mapping):
        return None
    if isinstance(named := description.get("format"), Mapping) and str(named.get("scheme")).startswith(
        PLUG_IN
    ):
        _log.warning("the frame is of a plug-in scheme, so it is taken as plain samples")
        return None
    return Frame.from_description(description, recording.samples)
