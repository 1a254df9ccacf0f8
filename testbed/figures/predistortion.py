"""What predistortion did to one point: its curves and spectrum before and after, and how it learned."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from testbed.config.axes import Series
from testbed.figures.description import Axis, Chart, Look, Panel
from testbed.figures.inside import Inside
from testbed.figures.looks import Pen, has_values, look_of
from testbed.figures.points import EVM, GAIN, phase_axis
from testbed.figures.spectra import DENSITY, OFFSET, bands_of
from testbed.offline.before_after import chain_curves, thinned_spectrum
from testbed.offline.point import Point
from testbed.offline.run import Run, playable_of, record_of
from testbed.offline.tables import name_of
from testbed.records import Learning

_BEFORE = "#a0a0a0"
# Under the highest peaks. Further down, a few samples and their memory make the curves ragged.
_RANGE_DB = 22.0


def _as_captured(run: Run) -> str:
    """The plain signal's figure cannot be corrected for noise afterwards."""
    corrected = run.plan.analysis.noise_correction
    return " ACLR is as captured, without the tables' correction for noise." if corrected else ""


def _name(when: str, evm_db: float | None, aclr_db: float | None) -> str:
    return f"{when}: EVM {evm_db:.1f} dB" + ("" if aclr_db is None else f", ACLR {aclr_db:.1f} dB")


def before_and_after(name: str, inside: Inside) -> Chart | None:
    """None unless the log has kept the point's plain signal."""
    run, point, details = inside.run, inside.point, inside.details
    learning = record_of(run, point.index).learning
    if details is None or learning is None or (plain := learning.plain) is None:
        return None
    sides_db = [side for side in map(details.measurement.aclr_db, (-1, 1)) if side is not None]
    before = Pen(_name("Before", plain.evm_db, plain.aclr_db), Look(_BEFORE))
    colour = look_of([run], Series.of(point)).colour
    after = Pen(_name("After", point.evm_db, min(sides_db, default=None)), Look(colour))
    curves = chain_curves(details, playable_of(run, point.waveform, point.modulation))
    gains, phases, spectra = [], [], []
    for pen, each, (frequencies_hz, density_dbm_per_hz) in (
        (before, plain, (plain.frequencies_hz, plain.density_dbm_per_hz)),
        (after, curves, thinned_spectrum(details.measurement)),
    ):
        shown = each.input_dbm > each.input_dbm.max(initial=-300) - _RANGE_DB
        gains.append(pen.line(each.input_dbm[shown], each.gain_db[shown]))
        phases.append(pen.line(each.input_dbm[shown], each.phase_deg[shown]))
        thin = replace(pen, look=replace(pen.look, width_pt=0.8))
        spectra.append(thin.line(frequencies_hz / 1e6, density_dbm_per_hz))
    wanted = Axis("Instantaneous power before predistortion", "dBm")
    panels = (
        Panel(wanted, GAIN, tuple(gains), "AM/AM"),
        Panel(wanted, phase_axis(phases), tuple(phases), "AM/PM"),
        Panel(OFFSET, DENSITY, (*bands_of(inside), *spectra), "Spectrum"),
    )
    caption = f"{name_of(run, point)} at {point.output_dbm:.1f} dBm out: predistorter and amplifier together."
    if not learning.kept:
        caption += " No round was kept, so both are of the plain signal."
    return Chart(name, "Predistortion", caption + _as_captured(run), panels, (before.key, after.key))


def _rounds(learned: Sequence[tuple[Pen, Learning]]) -> Iterator[Panel]:
    for field, y in (("aclr_db", Axis("ACLR", "dB")), ("evm_db", EVM)):
        lines = []
        for pen, learning in learned:
            values_db = getattr(learning, field)
            lines.append(pen.line(np.arange(len(values_db), dtype=float), values_db))
            lines.append(pen.ring(learning.kept, values_db[learning.kept], "the round kept"))
        if has_values(lines):
            yield Panel(Axis("Round", scale="integer"), y, tuple(lines))


def learning_curves(run: Run, points: Sequence[Point]) -> Chart:
    """Of points that ``before_and_after`` has a figure for."""
    learned = [
        (Pen(name_of(run, point), look_of([run], Series(point.scheme, False)), point.scheme), learning)
        for point in points
        if (learning := record_of(run, point.index).learning)
    ]
    signal = "the plan's own waveform" if run.plan.predistortion.direct else "the training payload"
    caption = f"Learning, on {signal}. Round 0 is the plain signal; a ring marks the round kept."
    if any(learning.started_from is not None for _, learning in learned):
        caption += " Round 1 plays the result of the nearest level before."
    legend = tuple(pen.key for pen, _ in learned)
    return Chart(
        "learning", "Learning", caption + _as_captured(run), tuple(_rounds(learned)), legend, wide=True
    )
