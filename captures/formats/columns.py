"""Finding the signal among columns of numbers: index, time, I and Q, or an oscilloscope's channels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import labels, raw, spectra
from captures.formats.choice import SeveralSignalsError, listed, numbers, pick
from captures.recording import Recording

_INDEX = r"|n|k|no|nr|id|idx|index|row|point|unnamed0|sequence|sample(no|number|index)?"
_NOT_SAMPLES = r"(freq|frequency|phase|angle)(deg|degrees|rad)?"
_CHANNEL = r"(ch|chan|channel|c|ref|math)(\d+|[a-h])v?"
_SHORTEST_RAMP = 8  # Fewer samples of a signal may rise by chance.
_JITTER = 0.3  # In samples. One missing row puts some time half a sample off.


def from_array(array: NDArray[Any], channel: str | None) -> Recording:
    """A vector, a record array, or a matrix whose longer side is time."""
    if array.dtype.names and array.squeeze().ndim > 1:
        raise ValueError(f"a record array of shape {array.shape} is not a list of samples. Save one vector.")
    if array.dtype.names and array.size:
        return from_columns([array[name].ravel() for name in array.dtype.names], array.dtype.names, channel)
    matrix = np.atleast_2d(array.squeeze())
    if matrix.ndim > 2 or min(matrix.shape) > raw.MAX_CHANNELS:
        raise ValueError(f"an array of shape {array.shape} is not a list of samples. Save one vector.")
    if not matrix.size:
        raise ValueError("it holds no samples.")
    return from_columns(list(matrix.T if len(matrix) >= matrix.shape[1] else matrix), None, channel)


def from_columns(
    columns: Sequence[NDArray[Any]], names: Sequence[str] | None, channel: str | None
) -> Recording:
    """The signal in equally long columns, with the rate that a time column gives."""
    titles = list(names or [""] * len(columns))
    for title, column in zip(titles, columns, strict=True):
        if len(columns) > 1 and spectra.is_axis(title, column):
            raise spectra.refusal(f"its column {title!r} holds frequencies")
        if channel is None and labels.means(title, _NOT_SAMPLES) and not labels.iq_pairs(titles):
            raise ValueError(
                f"its column {title!r} suggests a spectrum or polar values. Save I and Q, or volts."
            )
    signals: list[tuple[str, NDArray[Any]]] = []
    rate_hz, notes = None, tuple[str, ...]()
    for position, (title, column) in enumerate(zip(titles, columns, strict=True)):
        others = bool(signals) or position < len(columns) - 1
        role = _axis(title if names else None, column, leading=not signals) if others else None
        if role == "time":
            rate_hz = rate_from_times(column.real, title)
            notes = () if title else ("its first column was taken as time in seconds",)
        elif role is None:
            signals.append((title, column))
    spectra.check_rate(rate_hz)
    recording = _choose(signals, channel, timed=rate_hz is not None)
    return replace(recording, sample_rate_hz=rate_hz, notes=notes + recording.notes)


def from_channels(channels: list[tuple[str, NDArray[Any]]], channel: str | None) -> Recording:
    """One of an instrument's named channels, or two as I and Q."""
    return _choose(channels, channel, timed=True)


def _axis(title: str | None, column: NDArray[Any], leading: bool) -> str | None:
    """ "time" or "index" for a column that only places the samples."""
    named_time = title is not None and labels.means(
        title, f"{labels.TIME}|x" if _in_seconds(title) else labels.TIME
    )
    named_time = named_time or (title is not None and labels.mentions_time(title) and labels.rises(column))
    named_index = title is not None and labels.means(title, _INDEX)
    unknown = title is None or labels.means(title, "x|0")
    if not (named_time or named_index or leading) or (np.iscomplexobj(column) and column.imag.any()):
        return None
    if title and (labels.is_i_or_q(title) or labels.means(title, _CHANNEL)):
        return None
    has_unit = labels.split_unit(title or "")[1] is not None or labels.means(title or "", "seconds?")
    if named_time and has_unit:
        return "time"
    values = column.real.astype(float)
    with np.errstate(all="ignore"):
        steps = np.diff(values)
    if (steps == 1).all() and values[0].is_integer() and (len(column) > 2 or named_index):
        return "index"
    if named_time:
        return "time"
    # A slow sine rises for a while too, but not to the end of a record.
    rising = len(column) >= _SHORTEST_RAMP and (steps >= 0).all() and np.mean(steps > 0) > 0.1
    if (named_index or (unknown and rising)) and len(steps) and np.median(steps) == 1:
        row = int(np.argmax(steps != 1))
        raise ValueError(f"its index goes from {values[row]:.0f} to {values[row + 1]:.0f}: rows are missing.")
    if named_index and rising:
        return "index"
    even = len(column) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return "time" if unknown and (rising or (even and (has_unit or len(column) > 3))) else None


def _in_seconds(title: str) -> bool:
    return title.casefold().endswith(("s)", "second)"))


def rate_from_times(times: NDArray[Any], title: str) -> float | None:
    """The rate of evenly spaced times, in the title's unit or else in seconds."""
    if len(times) < 2:
        return None
    times = times.astype(float)
    span = times[-1] - times[0]
    if not (np.isfinite(times).all() and span > 0):
        raise ValueError("its times do not rise, or are not finite.")
    step = span / (len(times) - 1)
    drift = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    errors = np.abs(np.diff(times) - step)
    # Times printed with few digits are uneven all along, yet never far from the line.
    rounded = np.count_nonzero(errors > _JITTER * step) > max(2, len(times) / 100) and drift < 1e-4 * span
    if drift > _JITTER * step and not rounded:
        raise ValueError(
            f"its times are not evenly spaced, most of all after sample {errors.argmax() + 1}. "
            "Rows are missing or repeated, or the times have too few digits."
        )
    return labels.rate_of(step * (labels.split_unit(title)[1] or 1))


def _choose(signals: list[tuple[str, NDArray[Any]]], channel: str | None, timed: bool) -> Recording:
    if not signals:
        raise ValueError("it holds an index and times, but no samples.")
    named = any(title for title, _ in signals)
    names = tuple(labels.split_unit(title)[0] for title, _ in signals) if named else numbers(len(signals))
    unique = names if len(set(names)) == len(names) else numbers(len(names))
    pairs = labels.iq_pairs(names)
    complex_columns = [position for position, (_, column) in enumerate(signals) if np.iscomplexobj(column)]
    offered = (
        *(f"{unique[i]},{unique[q]}" for i, q in pairs),
        *(unique[c] for c in complex_columns),
    ) or unique
    notes: tuple[str, ...] = ()
    if channel is not None:
        parts = [channel] if channel in names else channel.split(",", 1)
        chosen = [pick(names, part, "column")[0] for part in parts]
    elif len(pairs) == 1:
        chosen = list(pairs[0])
    elif pairs:
        options = " or ".join(offered[:4])
        raise SeveralSignalsError(f"it holds {len(pairs)} I,Q pairs. Give --channel {options}.", offered)
    elif len(complex_columns) == 1:
        chosen = complex_columns
    elif len(signals) == 2 and not (named or timed or complex_columns):
        chosen, offered = [0, 1], ("1,2",)
    elif len(signals) == 1 or (named and timed) or labels.means(names[0], _CHANNEL):
        chosen, notes = [0], pick(names, None, "channel")[1]
    else:
        pair = "" if complex_columns else f", or --channel {names[0]},{names[1]} for I and Q"
        raise SeveralSignalsError(
            f"its {len(names)} columns ({listed(names)}) do not say which is the signal. "
            f"Give --channel {names[0]} for one of them{pair}.",
            offered,
        )
    scales = [labels.split_unit(signals[position][0])[1] or 1.0 for position in chosen]
    recording = combine([signals[position][1] for position in chosen], scales)
    return replace(recording, notes=notes, channel=",".join(unique[c] for c in chosen), channels=offered)


def combine(parts: Sequence[NDArray[Any]], scales: Sequence[float] = ()) -> Recording:
    """One column as it is, or two as I and Q."""
    if np.iscomplexobj(parts[0]) and len(parts) == 1:
        return Recording(parts[0].astype(parts[0].dtype.newbyteorder("=")))
    if any(np.iscomplexobj(part) for part in parts) or parts[0].shape != parts[-1].shape:
        raise ValueError("I and Q must both be real, and equally long.")
    values = np.stack(parts, axis=1)
    if values.dtype.itemsize == 8 and values.dtype.kind in "iu":
        values = values.astype(float)  # No converter has 64 bits: these are plain numbers.
    clipped = raw.is_clipped(values)
    if any(scale != 1 for scale in scales):
        values = values * np.array(scales)
    return Recording(raw.to_samples(values), overrange=clipped)
