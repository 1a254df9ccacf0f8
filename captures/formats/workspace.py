"""Finding a signal, its rate and its carrier among named variables, as MATLAB and NumPy save them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import fields, labels, spectra
from captures.formats.choice import SeveralSignalsError, listed, pick
from captures.formats.columns import combine, from_array, rate_from_times
from captures.recording import Recording

Arrays = dict[str, NDArray[Any]]
Workspace = dict[str, NDArray[Any] | str]
"""Numeric arrays and text by name; a struct's fields as "name.field"."""

METADATA = "frfdm_metadata"


def from_workspace(workspace: Workspace, channel: str | None) -> Recording:
    arrays = {name: value for name, value in workspace.items() if not isinstance(value, str) and value.size}
    # A lone number is a setting, unless it is all that we wrote.
    vectors = {name: value for name, value in arrays.items() if value.size > 1 or name == "samples"}
    scalars = {
        name: float(value.item().real)
        for name, value in arrays.items()
        if name not in vectors and not value.dtype.names
    }
    times = {name: value for name, value in vectors.items() if _is_time(_leaf(name), value)}
    axes = {name: value for name, value in vectors.items() if spectra.is_axis(_leaf(name), value)}
    signals = {name: value for name, value in vectors.items() if name not in times and name not in axes}
    name, recording = _choose(signals, channel)

    texts = {key: value for key, value in workspace.items() if isinstance(value, str)}
    for key, value in [*texts.items(), *((key, f"{value:g}") for key, value in scalars.items())]:
        if _parent(key) in (_parent(name), ""):
            spectra.check_setting(_leaf(key), value)

    # The signal's own struct comes first, then the top, then structs that hold only settings.
    apart = {_parent(key) for key in scalars} - {_parent(key) for key in signals}
    rate_hz, frequency_hz = recording.sample_rate_hz, None
    for scopes in ({_parent(name)}, {""}, apart):
        settings = [(_leaf(key), value) for key, value in scalars.items() if _parent(key) in scopes]
        rate_hz = labels.stated_rate_hz(settings) if rate_hz is None else rate_hz
        frequency_hz = labels.stated(settings, labels.CARRIER) if frequency_hz is None else frequency_hz
    if rate_hz is None:
        rate_hz = _rate_from_vectors(name, len(recording.samples), times)

    notes, count = recording.notes, len(recording.samples)
    axis = next((key for key, value in axes.items() if value.size == count), None)
    named_one = spectra.is_named_one(_leaf(name))
    if axis and (named_one or all(value.size != count for value in times.values())):
        # Beside I,Q samples that have a rate, the frequencies may only be left over from a plot.
        if channel is None and (named_one or rate_hz is None or not np.iscomplexobj(recording.samples)):
            raise spectra.refusal(f"{name} goes with the frequencies in {axis}")
        notes += (f"{name} may be a spectrum: it is as long as the frequencies in {axis}",)
    metadata = fields.json_object(texts[METADATA], METADATA) if METADATA in texts else {}
    return replace(
        recording, sample_rate_hz=rate_hz, frequency_hz=frequency_hz, metadata=metadata, notes=notes
    )


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _is_time(name: str, array: NDArray[Any]) -> bool:
    if labels.means(name, labels.TIME):
        return array.ndim < 3
    return labels.mentions_time(name) and labels.rises(array)


def _rate_from_vectors(name: str, count: int, times: Arrays) -> float | None:
    """From the times that are as many as the samples. Of several, those named most like the signal."""
    likeness = {
        key: len(set(labels.words(key)) & set(labels.words(name)))
        for key, value in times.items()
        if value.size == count
    }
    nearest = [key for key in likeness if likeness[key] == max(likeness.values())]
    rates_hz = [rate_from_times(times[key].ravel().real, _leaf(key)) for key in nearest]
    stated_hz = [rate_hz for rate_hz in rates_hz if rate_hz and rate_hz != 1]  # 0, 1, 2, … counts samples.
    agreed = stated_hz and all(math.isclose(rate_hz, stated_hz[0], rel_tol=1e-5) for rate_hz in stated_hz)
    return stated_hz[0] if agreed else None


def _choose(signals: Arrays, channel: str | None) -> tuple[str, Recording]:
    names = list(signals)
    if not names:
        raise ValueError(
            "it holds no numeric array. Save the samples as a plain vector, not a cell or table."
        )
    options = [[name] for name in names if _is_complex(signals[name])]
    options += [[names[i], names[q]] for i, q in labels.iq_pairs(names)]
    options = options or [[name] for name in names]
    offered = tuple(",".join(option) for option in options)
    # Beside I,Q a real array is not the default, but a long one may be an RF record, or I and Q in columns.
    shortest = min(signals[option[0]].size for option in options)
    taken = {name for option in options for name in option}
    offered += tuple(
        name
        for name, value in signals.items()
        if name not in taken and 2 * value.size >= shortest and not labels.rises(value)
    )
    if channel is None:
        if len(options) > 1:
            message = f"it holds several signals. Give --channel one of: {listed(offered)}."
            raise SeveralSignalsError(message, offered)
        chosen, column = options[0], None
    elif len(names) == 1 and channel.partition(":")[0].casefold() != names[0].casefold():
        chosen, column = names, channel
    else:
        variables, _, part = channel.partition(":")
        chosen = [names[pick(names, name, "variable")[0]] for name in variables.split(",", 1)]
        column = part or None
    name = chosen[0]
    if len(chosen) == 2:
        recording = combine([np.ravel(signals[half], order="F") for half in chosen])
        return name, replace(recording, channel=",".join(chosen), channels=offered)
    try:
        recording = from_array(signals[name], column)
    except SeveralSignalsError as error:
        columns = [f"{name}:{part}" for part in error.channels]
        message = f"{name} has {len(columns)} columns. Give --channel one of: {listed(columns)}."
        raise SeveralSignalsError(message if len(names) > 1 else str(error), columns) from None
    if len(recording.channels) < 2:
        return name, replace(recording, channel=name, channels=offered)
    others = [option for option in offered if option != name]
    columns = [f"{name}:{part}" for part in recording.channels]
    return name, replace(recording, channel=f"{name}:{recording.channel}", channels=(*columns, *others))


def _is_complex(array: NDArray[Any]) -> bool:
    return np.iscomplexobj(array) or bool(array.dtype.names)
