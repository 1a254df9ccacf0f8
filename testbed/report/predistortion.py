"""What predistortion did to one point: its curves and spectrum before and after, and how it learned."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.config.axes import by_curve
from testbed.offline.before_after import chain_curves, thinned_spectrum
from testbed.offline.point import Point
from testbed.offline.run import Run, playable_of, record_of
from testbed.offline.tables import name_of, printable
from testbed.records import Learning, Plain
from testbed.report.canvas import canvas, style_in

_MOST_SCHEMES = 8
_BEFORE = "#a0a0a0"
_RANGE_DB = (
    22.0  # under the highest peaks; further down, a few samples and their memory make the curves ragged
)


def _before_and_after(run: Run, point: Point, plain: Plain) -> Figure:
    details, colour = run.details(point.index), style_in(run, point.scheme).colour
    curves = chain_curves(details, playable_of(run, point.waveform, point.modulation))
    frequencies_hz, density_dbm_per_hz = thinned_spectrum(details.measurement)
    figure, (gain, phase, spectrum) = canvas(run.mode, columns=3, size=(11, 3.5))

    def name(when: str, evm_db: float | None, aclr_db: float | None) -> str:
        return f"{when}: EVM {evm_db:.1f} dB" + ("" if aclr_db is None else f", ACLR {aclr_db:.1f} dB")

    # As captured, since the plain signal's figure cannot be corrected for noise afterwards.
    sides_db = [side for side in map(details.measurement.aclr_db, (-1, 1)) if side is not None]
    before = name("Before", plain.evm_db, plain.aclr_db)
    after = name("After", point.evm_db, min(sides_db, default=None))
    for each, line_colour, label in ((plain, _BEFORE, before), (curves, colour, after)):
        shown = each.input_dbm > each.input_dbm.max(initial=-300) - _RANGE_DB
        gain.plot(each.input_dbm[shown], each.gain_db[shown], color=line_colour, label=label)
        phase.plot(each.input_dbm[shown], each.phase_deg[shown], color=line_colour)
    spectrum.plot(plain.frequencies_hz / 1e6, plain.density_dbm_per_hz, color=_BEFORE, linewidth=0.8)
    spectrum.plot(frequencies_hz / 1e6, density_dbm_per_hz, color=colour, linewidth=0.8)
    channels = details.measurement.channels
    for channel in (-1, 0, 1):
        edges_hz = channels.centre_of(channel) + channels.bandwidth_hz * np.array([-0.5, 0.5])
        spectrum.axvspan(*edges_hz / 1e6, color="#f3e3d3" if channel else "#dfe9f3", zorder=0, linewidth=0)
    wanted = "Instantaneous power before predistortion, dBm"
    gain.set(xlabel=wanted, ylabel="Gain, dB", title="AM/AM")
    phase.set(xlabel=wanted, ylabel="Phase, degrees", title="AM/PM")
    phase.set_ylim(min(phase.get_ylim()[0], -2), max(phase.get_ylim()[1], 2))
    spectrum.set(xlabel="Offset from the carrier, MHz", ylabel="Power density, dBm/Hz", title="Spectrum")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _rounds(run: Run, axes: Axes, point: Point, learning: Learning, figure_db: str) -> None:
    style, values_db = style_in(run, point.scheme), getattr(learning, figure_db)
    axes.plot(values_db, color=style.colour, marker=style.marker, label=printable(name_of(run, point)))
    axes.plot(
        learning.kept, values_db[learning.kept], "o", color=style.colour, markersize=10, fillstyle="none"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _learning_curves(run: Run, shown: Sequence[tuple[Point, Learning]]) -> Figure:
    figure, (aclr, evm) = canvas(run.mode, columns=2, size=(11, 3.4))
    for point, learning in shown:
        _rounds(run, aclr, point, learning, "aclr_db")
        _rounds(run, evm, point, learning, "evm_db")
    aclr.set(xlabel="Round", ylabel="ACLR, dB")
    evm.set(xlabel="Round", ylabel="EVM, dB")
    evm.legend(loc="center left", bbox_to_anchor=(1.01, 0.5))
    return figure


def figures(run: Run, points: Sequence[Point], output_dbm: float | None) -> Iterator[tuple[str, str, Figure]]:
    """Name, caption and figure, for each scheme's predistorted point nearest this power, or else its highest.

    ``points`` are measured, and of one condition.
    """
    shown: list[tuple[Point, Learning]] = []
    aim_dbm = 1e3 if output_dbm is None else output_dbm
    raw = (
        " ACLR is as captured, without the tables' correction for noise."
        if run.plan.analysis.noise_correction
        else ""
    )
    curves = by_curve(point for point in points if point.predistorted)
    for number, own in enumerate(list(curves.values())[:_MOST_SCHEMES]):
        point = min(own, key=lambda p: abs((p.output_dbm or 0.0) - aim_dbm))
        record = record_of(run, point.index)
        if (learning := record.learning) is None or learning.plain is None:
            continue
        shown.append((point, learning))
        name = printable(name_of(run, point))
        caption = f"{name} at {point.output_dbm:.1f} dBm out: predistorter and amplifier together."
        if not learning.kept:
            caption += " No round was kept, so both are of the plain signal."
        yield f"predistortion-{number}", caption + raw, _before_and_after(run, point, learning.plain)
    if shown:
        signal = "the plan's own waveform" if run.plan.predistortion.direct else "the training payload"
        caption = f"Learning at those points, on {signal}. Round 0 is the plain signal; a ring marks the round kept."
        if any(learning.started_from is not None for _, learning in shown):
            caption += " Round 1 plays the result of the nearest level before."
        yield "learning", caption + raw, _learning_curves(run, shown)
