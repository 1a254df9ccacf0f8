"""Points that share a figure: what each is called, and why one may be missing from it."""

from collections.abc import Sequence
from typing import NamedTuple

from testbed.config.axes import Series
from testbed.figures.description import Chart, Look, Panel
from testbed.figures.inside import Inside
from testbed.figures.looks import Pen, look_of
from testbed.offline.tables import name_of

_CONTRASTS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7")


class Shown(NamedTuple):
    pen: Pen
    inside: Inside


def told_apart(insides: Sequence[Inside]) -> list[Shown]:
    """Each point with a name and a colour of its own, which is its scheme's where that is free."""
    paths = {inside.run.path for inside in insides}
    alike = len({path.name for path in paths}) < len(paths)
    shown: list[Shown] = []
    for inside in insides:
        run, point = inside.run, inside.point
        name = f"Point {point.index}"
        if len(paths) > 1:
            name += f" of {run.path if alike else run.path.name}"
        if point.scheme:
            name += f", {name_of(run, point)}"
        if point.output_dbm is not None:
            name += f", {point.output_dbm:.1f} dBm"
        own, taken = look_of([run], Series.of(point)).colour, {each.pen.look.colour for each in shown}
        colour = next((colour for colour in (own, *_CONTRASTS) if colour not in taken), own)
        shown.append(Shown(Pen(name, Look(colour)), inside))
    return shown


def _why_missing(inside: Inside) -> str:
    if inside.point.problem:
        return inside.point.problem
    if inside.run.plan.is_file(inside.point.scheme):
        return "a file has no symbols or subcarriers"
    if inside.point.kept:
        return "it needs the scheme's plug-in, which `--set schemes.NAME.type=file.py:Class` lends"
    return "the capture is too short"


def chart_of(
    name: str, title: str, caption: str, panel: Panel, shown: Sequence[Shown], having: Sequence[Shown]
) -> Chart:
    """Of those that are ``having`` this figure. The caption says why any other is missing."""
    notes = []
    for each in shown:
        if each not in having:
            notes.append(
                f"{each.pen.name} has no {title if title[1].isupper() else title.lower()}: {_why_missing(each.inside)}."
            )
        elif each.inside.point.problem:
            notes.append(f"{each.pen.name} is shown as captured, since {each.inside.point.problem}.")
    if not having:
        return Chart(name, title, " ".join(notes))
    legend = tuple(each.pen.key for each in having)
    return Chart(name, title, " ".join([caption, *notes]), (panel,), legend)
