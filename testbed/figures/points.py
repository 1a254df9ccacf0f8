"""The figures of single points: one alone, or several overlaid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.figures.description import GREY, Axis, Chart, Dots, Line, Look, Panel, Trace
from testbed.figures.inside import Inside, Samples, decibels
from testbed.figures.looks import Pen, has_values, keys_of, power_unit
from testbed.figures.shown import Shown, chart_of, told_apart
from testbed.figures.spectra import spectrum
from waveforms.arrays import Real
from waveforms.metrics import ccdf

EVM, GAIN = Axis("EVM", "dB"), Axis("Gain", "dB")
_ENVELOPE_DB = 30.0  # under the highest peak; the nulls go down without end
_CCDF_VALUES = 300


def constellation(shown: Sequence[Shown]) -> Chart:
    having, clouds = [], []
    for each in shown:
        if (symbols := each.inside.symbols) is not None:
            size_pt = 2 if (each.inside.point.evm_db or 0) > -35 else 4
            look = Look(
                each.pen.look.colour, "o", "none", size_pt=size_pt, opacity=1 if len(shown) == 1 else 0.6
            )
            clouds.append(Dots(symbols.real.ravel(), symbols.imag.ravel(), series=each.pen.name, look=look))
            having.append(each)
    # The widest first, or it would hide the others.
    clouds = [clouds[n] for n in np.argsort([-(each.inside.point.evm_db or 0.0) for each in having])]
    reach = 1.15 * max((float(np.quantile(np.abs([c.x, c.y]), 0.999)) for c in clouds), default=1.0)
    x, y = (Axis(name, range=(-reach, reach)) for name in "IQ")
    panel = Panel(x, y, tuple(clouds), equal=True)
    caption = "Equalised symbols."
    if any(each.inside.block_step > 1 for each in having):
        caption += f" One block in {max(each.inside.block_step for each in having)} is shown."
    return chart_of("constellation", "Constellation", caption, panel, shown, having)


def subcarriers(shown: Sequence[Shown]) -> Chart:
    having, lines = [], []
    for each in shown:
        if each.inside.evm_by_subcarrier is not None:
            lines.append(each.pen.line(*each.inside.evm_by_subcarrier, dense=True))
            having.append(each)
    panel = Panel(Axis("Subcarrier, from the carrier", scale="integer"), EVM, tuple(lines))
    caption = "EVM of each subcarrier. Where a scheme spreads its symbols, it is that of each symbol."
    return chart_of("subcarriers", "EVM by subcarrier", caption, panel, shown, having)


def _time_axis(shown: Sequence[Shown]) -> tuple[Axis, float]:
    """With its units in a second."""
    outputs = [each.inside.output for each in shown if each.inside.output]
    brief = all(len(output.values) < 2e-3 * output.rate_hz for output in outputs)
    return (Axis("Time", "µs"), 1e6) if brief else (Axis("Time", "ms"), 1e3)


def evm_in_time(shown: Sequence[Shown]) -> Chart:
    (time, scale), having, lines = _time_axis(shown), [], []
    for each in shown:
        if each.inside.evm_in_time is not None:
            times_s, evm_db = each.inside.evm_in_time
            pen = replace(each.pen, look=replace(each.pen.look, marker="o", size_pt=2.5, width_pt=0.8))
            lines.append(pen.line(times_s * scale, evm_db, dense=len(evm_db) > 500))
            having.append(each)
    caption = "The error of each block, or of each piece of a file, over the whole signal's mean power."
    return chart_of("evm-time", "EVM over time", caption, Panel(time, EVM, tuple(lines)), shown, having)


def phase_axis(lines: Sequence[Line]) -> Axis:
    """At least ±2°, or the scatter of a flat curve would fill the panel."""
    phases_deg = np.concatenate([[0.0], *(line.y for line in lines)])
    low, high = float(np.nanmin(phases_deg)), float(np.nanmax(phases_deg))
    room = 0.05 * (high - low)
    return Axis("Phase", "degrees", range=(min(low - room, -2), max(high + room, 2)))


def _compression(each: Shown, alone: bool) -> list[Line]:
    point, curves, marks = each.inside.point, each.inside.curves, []
    for drop_db, output_dbm, marker in ((1, point.p1db_dbm, "v"), (3, point.p3db_dbm, "s")):
        if curves is not None and output_dbm is not None:
            gain_db = curves.small_signal_gain_db - drop_db
            look = Look(GREY if alone else each.pen.look.colour, marker, "none", size_pt=7)
            marks.append(
                Pen(f"P{drop_db}dB: {output_dbm:.2f} dBm out", look).line([output_dbm - gain_db], [gain_db])
            )
    return marks


def am_curves(shown: Sequence[Shown]) -> tuple[Chart, Chart]:
    having, gains, phases = [], [], []
    for each in shown:
        curves = each.inside.curves
        if curves is not None and has_values([gain := each.pen.line(curves.input_dbm, curves.gain_db)]):
            gains.append(gain)
            phases.append(each.pen.line(curves.input_dbm, curves.phase_deg))
            having.append(each)
    marks = [mark for each in having for mark in _compression(each, len(shown) == 1)]
    x = Axis("Instantaneous input power", "dBm")
    caption = "The amplifier's own {}, against the power at its input."
    am_am = chart_of(
        "am-am", "AM/AM", caption.format("gain"), Panel(x, GAIN, (*gains, *marks)), shown, having
    )
    panel = Panel(x, phase_axis(phases), tuple(phases))
    am_pm = chart_of("am-pm", "AM/PM", caption.format("phase"), panel, shown, having)
    return replace(am_am, legend=am_am.legend + keys_of(marks)), am_pm


def _power(samples: Samples) -> Real:
    return np.asarray(np.abs(samples.values) ** 2)


def envelope(shown: Sequence[Shown]) -> Chart:
    (time, scale), having, inputs, outputs = _time_axis(shown), [], [], []

    def trace(samples: Samples, gain_db: float, name: str, look: Look) -> Trace:
        return Trace(scale / samples.rate_hz, decibels(_power(samples)) + gain_db, series=name, look=look)

    for each in shown:
        pen, inside = each
        if inside.drive and inside.curves:
            gain_db = inside.curves.small_signal_gain_db
            look = Look(GREY if len(shown) == 1 else pen.look.colour, width_pt=0.8, opacity=0.45)
            inputs.append(trace(inside.drive, gain_db, f"{pen.name}: input {gain_db:+.1f} dB", look))
        if inside.output:
            look = Look(pen.look.colour, width_pt=0.8, opacity=1 if len(shown) == 1 else 0.75)
            outputs.append(trace(inside.output, 0.0, f"{pen.name}: output", look))
            having.append(each)
    traces = (*inputs, *outputs)
    peaks_dbm = [float(trace.y.max()) for trace in traces] or [0.0]
    unit = power_unit(all(each.inside.point.calibrated for each in having))
    y = Axis("Instantaneous power", unit, range=(min(peaks_dbm) - _ENVELOPE_DB, max(peaks_dbm) + 1.5))
    caption = "The output's envelope."
    if inputs:
        caption += " The input is raised by the small-signal gain, so the gap at a peak is its compression."
    chart = chart_of("envelope", "Envelope", caption, Panel(time, y, traces), shown, having)
    return replace(chart, legend=keys_of(traces), wide=True)


def _ccdf_line(pen: Pen, samples: Samples) -> Line:
    """Down from the highest sample, at ranks that are evenly spaced on the logarithmic axis."""
    power = _power(samples)
    levels, shares = ccdf(power / power.mean(dtype=float))
    above = max(np.count_nonzero(levels >= 1), 1)
    kept = len(levels) - np.unique(np.geomspace(1, above, _CCDF_VALUES).round().astype(int))[::-1]
    return pen.line(decibels(levels[kept]), shares[kept])


def sample_ccdf(shown: Sequence[Shown]) -> Chart:
    having, lines = [], []
    for each in shown:
        pen, inside = each
        if inside.drive:
            lines.append(
                _ccdf_line(Pen(f"{pen.name}: input", Look(pen.look.colour, line="dashed")), inside.drive)
            )
        if inside.output:
            lines.append(_ccdf_line(Pen(f"{pen.name}: output", Look(pen.look.colour)), inside.output))
            having.append(each)
    panel = Panel(Axis("Power over the mean", "dB"), Axis("Share of samples", scale="log"), tuple(lines))
    caption = "Share of samples at or above a power. Each curve ends at its PAPR."
    return replace(chart_of("ccdf", "CCDF", caption, panel, shown, having), legend=keys_of(lines))


def point_charts(insides: Sequence[Inside]) -> list[Chart]:
    """Always the same charts in the same order, of one panel or none. The points may be from different logs."""
    shown = told_apart(insides)
    return [
        spectrum(shown),
        constellation(shown),
        subcarriers(shown),
        evm_in_time(shown),
        *am_curves(shown),
        envelope(shown),
        sample_ccdf(shown),
    ]
