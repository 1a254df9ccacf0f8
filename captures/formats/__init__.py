"""Reading and writing sample files. A new format is one module and one line in `known.py`."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.atomic import atomic_write, refuse_overwrite
from captures.downconvert import FLAT_FRACTION, downconvert, widest_rate_hz
from captures.formats import halves, known, sidecar, spectra
from captures.formats.choice import SeveralSignalsError
from captures.recording import Recording, check_count

__all__ = ["FORMATS", "at_carrier", "read_samples", "scaled_to_fit", "write_samples"]

FORMATS = tuple(entry.name for entry in known.TABLE)

_RATE_TOLERANCE = 1e-5  # A rate that comes from printed times is no closer than this.
_LARGEST_VALUE = 1e15  # No voltage or converter code is this large, and its power overflows a float32.
_ROUNDING_LIMIT_DB = -40.0


def read_samples(
    path: Path | str,
    *,
    rate_hz: float | None = None,
    format: str | None = None,
    carrier_hz: float | None = None,
    bandwidth_hz: float | None = None,
    channel: str | int | None = None,
) -> Recording:
    """Read one channel of a file in any of `FORMATS`, or I and Q from two, named as "i.txt,q.txt".

    `rate_hz` and `format` are for files that do not say. `channel` picks a column, variable, channel or
    segment, by its name or counting from 1. A real record stays real unless `carrier_hz` is given; it is
    then down-converted to a rate that is flat over `bandwidth_hz`, or to the widest band that fits.
    """
    path = Path(path)
    for flag, value in (("--rate", rate_hz), ("--carrier", carrier_hz), ("--bandwidth", bandwidth_hz)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{flag} must be a positive number of hertz, not {value}.")
    with _naming(path):
        paths = halves.split(path)
    parts = [_read(part, format, None if channel is None else str(channel)) for part in paths or [path]]
    with _naming(path):
        recording = _with_rate(halves.join(paths, *parts) if paths else parts[0], rate_hz)
        return recording if carrier_hz is None else _at_carrier(recording, carrier_hz, bandwidth_hz)


def at_carrier(path: Path, recording: Recording, carrier_hz: float) -> Recording:
    """What `read_samples` would have given with `carrier_hz`, from what it gave without."""
    with _naming(path):
        return _at_carrier(recording, carrier_hz, None)


def _read(path: Path, format: str | None, channel: str | None) -> Recording:
    with _naming(path):
        entry = known.to_read(path, format)
        recording = entry.read(path, channel)
        _check(recording)
        spectra.check_rate(recording.sample_rate_hz)
        return recording if entry.holds_metadata else sidecar.apply(path, recording)


def write_samples(
    path: Path | str, recording: Recording, *, format: str | None = None, force: bool = False
) -> list[Path]:
    """Write a recording in the format that `format` or the name's ending gives. Returns the files written.

    No file appears until all are complete, and none is replaced without `force`. An integer format
    refuses samples that it would clip or drown in rounding: see `scaled_to_fit`.
    """
    path = Path(path)
    refuse_overwrite(path, force=True)
    with _naming(path):
        entry, encode = known.to_write(path, format)
        recording = replace(recording, samples=np.asarray(recording.samples))
        _check(recording)
        if misfit := _misfit(recording, entry):
            raise ValueError(f"{misfit}. Scale the samples to a peak near 1, or write SigMF.")
        contents = encode(path, recording)
        beside = [sidecar.path_for(path)] if recording.metadata and not entry.holds_metadata else []
        targets = [*contents, *beside]
        for target in targets:
            refuse_overwrite(target, force)
        with contextlib.ExitStack() as stack:
            # Entered backwards, so that the samples land before the file that describes them.
            temporary = {target: stack.enter_context(atomic_write(target)) for target in reversed(targets)}
            for target, content in contents.items():
                temporary[target].write_bytes(content)
            for target in beside:
                stored = entry.read(temporary[path], None).samples
                temporary[target].write_bytes(sidecar.encode(recording, stored))
    if force and not beside and not entry.holds_metadata:
        sidecar.discard(path)
    return targets


def scaled_to_fit(path: Path | str, recording: Recording, *, format: str | None = None) -> Recording:
    """The recording itself if the file's format can hold it; otherwise at full scale, with a note."""
    with _naming(Path(path)):
        entry, _ = known.to_write(Path(path), format)
        _check(recording)
    if not (misfit := _misfit(recording, entry)):
        return recording
    gain = 1 / float(np.abs(recording.samples).max())
    note = f"scaled by {20 * math.log10(gain):+.2f} dB, since {misfit}"
    return replace(recording, samples=recording.samples * gain, notes=(*recording.notes, note))


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the file's name before a refusal, so that no reader has to."""
    try:
        yield
    except SeveralSignalsError as error:
        raise SeveralSignalsError(f"{path}: {error}", error.channels) from error
    except ValueError as error:
        if str(error).startswith(f"{path} "):
            raise
        raise ValueError(f"{path}: {error}") from error


def _check(recording: Recording) -> None:
    samples = recording.samples
    if samples.ndim != 1 or samples.dtype.kind not in "fc":
        raise ValueError("samples must be a one-dimensional array of floating-point or complex numbers.")
    if not samples.size:
        raise ValueError("it holds no samples.")
    check_count(samples.size)
    with np.errstate(all="ignore"):
        plausible = np.abs(samples) < np.float32(_LARGEST_VALUE)
    if not plausible.all():
        index = int(plausible.argmin())
        cause = "too large to be a signal" if np.isfinite(samples[index]) else "not finite"
        doubts = "".join(f" Note: {note}." for note in recording.notes)
        raise ValueError(
            f"sample {index + 1} is {cause} ({samples[index]:.3g}). Is it damaged, or --format wrong?{doubts}"
        )
    if recording.sample_rate_hz is not None and not 0 < recording.sample_rate_hz < math.inf:
        raise ValueError(f"its sample rate, {recording.sample_rate_hz} Hz, is not positive and finite.")
    if recording.frequency_hz is not None and not math.isfinite(recording.frequency_hz):
        raise ValueError("its carrier frequency is not finite.")


def _misfit(recording: Recording, entry: known.Format) -> str | None:
    """Why an integer format cannot hold these samples as they are, if it cannot."""
    if entry.integers is None:
        return None
    full_scale, by_magnitude = entry.integers
    values = np.stack([recording.samples.real, recording.samples.imag]).astype(float)
    peak = float((np.hypot(*values) if by_magnitude else np.abs(values)).max())
    if peak > 1 + 1e-6:
        return f"{entry.name} would clip a peak of {peak:.4g} at its full scale of 1"
    codes = values * full_scale
    error, power = np.sum((codes - np.rint(codes)) ** 2), np.sum(codes**2)
    # A signal that already uses the top bit gains nothing from scaling.
    if peak < 0.5 and error > power * 10 ** (_ROUNDING_LIMIT_DB / 10):
        return f"a peak of {peak:.3g} would be lost in the rounding of {entry.name}, whose full scale is 1"
    return None


def _with_rate(recording: Recording, rate_hz: float | None) -> Recording:
    stated_hz = recording.sample_rate_hz
    if stated_hz is None:
        return replace(recording, sample_rate_hz=rate_hz)
    if rate_hz is not None and not math.isclose(rate_hz, stated_hz, rel_tol=_RATE_TOLERANCE):
        raise ValueError(f"its sample rate is {stated_hz:.10g} Hz, not {rate_hz:.10g} Hz. Leave out --rate.")
    return recording


def _at_carrier(recording: Recording, carrier_hz: float, bandwidth_hz: float | None) -> Recording:
    rate_hz = recording.sample_rate_hz
    if np.iscomplexobj(recording.samples):
        if recording.frequency_hz is None:
            return replace(recording, frequency_hz=carrier_hz)
        if math.isclose(recording.frequency_hz, carrier_hz):
            return recording
        note = f"--carrier was not used: these are I,Q samples around {recording.frequency_hz / 1e6:.9g} MHz"
        return replace(recording, notes=(*recording.notes, note))
    if rate_hz is None:
        raise ValueError("it does not state its sample rate, which down-conversion needs. Give --rate.")
    wanted_hz = bandwidth_hz / FLAT_FRACTION if bandwidth_hz else widest_rate_hz(rate_hz, carrier_hz)
    samples, actual_hz = downconvert(recording.samples, rate_hz, carrier_hz, wanted_hz)
    note = (
        f"down-converted from {rate_hz / 1e6:.9g} to {actual_hz / 1e6:.9g} MS/s; "
        f"flat within ±{FLAT_FRACTION * actual_hz / 2e6:.6g} MHz of the carrier"
    )
    notes = (*recording.notes, note)
    return replace(recording, samples=samples, sample_rate_hz=actual_hz, frequency_hz=carrier_hz, notes=notes)
