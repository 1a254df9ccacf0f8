"""A predistorted point beside the plain point of the same setting, which is the comparison that a reader makes."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.offline.point import Point

WORSE_THAN_TWIN = "predistortion is worse than the plain point at this level"
_FIGURES = (("EVM", "evm_db", -1), ("lower ACLR", "aclr_lower_db", 1), ("upper ACLR", "aclr_upper_db", 1))


def _flagged(point: Point, plain: Point) -> Point:
    losses = []
    for words, name, better in _FIGURES:
        ours, theirs = getattr(point, name), getattr(plain, name)
        if ours is not None and theirs is not None and better * (ours - theirs) < 0:
            losses.append(f"{words} by {abs(ours - theirs):.2f} dB")
    if (point.mask_margin_db or 0.0) < 0 < (plain.mask_margin_db or 0.0):
        losses.append("the mask, which it fails")
    if not losses:
        return point
    return replace(point, warnings=(*point.warnings, f"{WORSE_THAN_TWIN}, in {' and in '.join(losses)}"))


def flag_worse_twins(points: Sequence[Point]) -> list[Point]:
    """The same points. Learning judges by a plain capture of its own, which scatter may have made a poor one."""
    twins = {replace(point.setting, predistorted=True): point for point in points if not point.predistorted}
    return [
        _flagged(point, twins[point.setting])
        if point.predistortion not in (None, "none") and point.setting in twins
        else point
        for point in points
    ]
