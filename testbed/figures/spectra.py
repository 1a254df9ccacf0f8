"""Output spectra, with the channels that ACLR is taken over and the mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.config.masks import mask_of
from testbed.figures.description import LIMIT, Axis, Band, Chart, Key, Line, Look, Panel
from testbed.figures.inside import Inside, decibels
from testbed.figures.looks import Pen, keys_of
from testbed.figures.shown import Shown, chart_of
from waveforms.arrays import Real

OFFSET, DENSITY = Axis("Offset from the carrier", "MHz"), Axis("Power density", "dBm/Hz")
_MOST_VALUES = 4096
_BANDS = {
    -1: ("lower adjacent channel", "#f3e3d3"),
    0: ("main channel", "#dfe9f3"),
    1: ("upper adjacent channel", "#f3e3d3"),
}


def bands_of(inside: Inside) -> list[Band]:
    """The main channel, and each adjacent one that has an ACLR."""
    if (channels := inside.channels) is None:
        return []
    measured = {
        -1: inside.point.aclr_lower_db is not None,
        0: True,
        1: inside.point.aclr_upper_db is not None,
    }
    return [
        Band(
            (channels.centre_of(channel) - channels.bandwidth_hz / 2) / 1e6,
            (channels.centre_of(channel) + channels.bandwidth_hz / 2) / 1e6,
            series=name,
            look=Look(colour),
        )
        for channel, (name, colour) in _BANDS.items()
        if measured[channel]
    ]


def _line(pen: Pen, inside: Inside, overview: bool) -> Line:
    """An overview ends past the alternate channels and the mask. Bins are joined by their mean power."""
    assert inside.spectrum is not None
    frequencies_hz, density = inside.spectrum
    if overview and inside.channels:
        mask = mask_of(inside.run.plan.limits.mask)
        reach_hz = max(2.6 * inside.channels.spacing_hz, 1.1 * mask.reach_hz if mask else 0.0)
        kept = np.abs(frequencies_hz) <= reach_hz
        frequencies_hz, density = frequencies_hz[kept], density[kept]
    width = max(len(density) // (512 if overview else _MOST_VALUES), 1)
    frequencies_hz, density = (
        values[: len(values) // width * width].reshape(-1, width).mean(axis=1)
        for values in (frequencies_hz, density)
    )
    opacity = 0.3 if inside.judged and not overview else pen.look.opacity
    pen = replace(pen, look=replace(pen.look, width_pt=0.8, opacity=opacity))
    return pen.line(frequencies_hz / 1e6, decibels(density), dense=True)


def _judged(pen: Pen, offsets_hz: Real, density: Real) -> Line:
    """Of too many readings, the highest of each stretch, and the gaps between the ranges."""
    if (width := len(density) // _MOST_VALUES) > 1:
        rows = np.pad(density, (0, -len(density) % width), constant_values=np.nan).reshape(-1, width)
        highest = np.nan_to_num(rows).argmax(axis=1) + width * np.arange(len(rows))
        kept = np.union1d(highest, np.flatnonzero(np.isnan(density)))
        offsets_hz, density = offsets_hz[kept], density[kept]
    own = Pen(f"{pen.name}: as judged", replace(pen.look, width_pt=1.0))
    return own.line(offsets_hz / 1e6, decibels(density), dense=True)


def _masks(shown: Sequence[Shown], reach_mhz: float, overview: bool) -> list[Line]:
    masked = [(pen, inside.point, inside.mask) for pen, inside in shown if inside.mask is not None]
    if overview:  # A relative mask moves with the signal, so it is drawn for the one that comes closest.
        masked = sorted(masked, key=lambda each: each[1].mask_margin_db or 0.0)[:1]
    lines: list[Line] = []
    for pen, _, (offsets_hz, density) in masked:
        look = Look(LIMIT, line="dashed" if lines else "solid", width_pt=1.5)
        kept = np.abs(offsets_hz) <= reach_mhz * 1.01e6
        own = Pen(f"mask, for {pen.name}" if len(shown) > 1 else "mask", look)
        lines.append(own.line(offsets_hz[kept] / 1e6, decibels(density[kept])))
    return lines


def spectrum(shown: Sequence[Shown], overview: bool = False) -> Chart:
    having = [each for each in shown if each.inside.spectrum is not None]
    lines = [_line(pen, inside, overview) for pen, inside in having]
    masks = _masks(having, max((np.abs(line.x).max() for line in lines), default=0.0), overview)
    caption = "The amplifier's output."
    bands: list[Band] = []
    if banded := [(pen, own) for pen, inside in having if (own := bands_of(inside))]:
        first, bands = banded[0]
        alike = len({tuple((band.low, band.high) for band in own) for _, own in banded}) == 1
        what = "main and adjacent channels" if len(bands) > 1 else "main channel"
        caption += f" Shaded: the {what}{'' if alike else f' of {first.name}'}."
    judged = [_judged(pen, *inside.judged) for pen, inside in having if inside.judged and not overview]
    keys = keys_of(masks)
    if judged:
        caption += (
            " The strong line is the mean over the mask's measurement bandwidth, which is what is judged."
            " The margin discounts its chance peaks."
        )
        look = judged[0].look if len(shown) == 1 else Look()
        keys = (Key("as judged", look), Key("each bin", replace(look, opacity=0.3)), *keys)
    elif masks:
        caption += " The mask is judged over its measurement bandwidth, so a single bin may cross it."
    panel = Panel(OFFSET, DENSITY, (*bands, *lines, *judged, *masks))
    chart = chart_of("spectrum", "Spectrum", caption, panel, shown, having)
    return replace(chart, legend=chart.legend + keys)
