"""Emission masks: limits on the power in a measurement bandwidth, by offset from the carrier.

The margin is the least, over all offsets, of 10·log10(limit / power), so positive passes.

>>> from waveforms.spectrum import welch
>>> time_s = np.arange(2**15) / 100e6
>>> tones = 1 + 0.01 * np.exp(2j * np.pi * 15e6 * time_s)  # a carrier, and a spur at −40 dBc
>>> mask = Mask("mine", (MaskRange(10e6, 20e6, 1e6, (-45, -45), "dbc"),))
>>> round(mask.judge(welch(tones, 100e6, parts=8)).margin_db, 1)
-5.0
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np

from waveforms import highest
from waveforms.arrays import Complex, Real
from waveforms.metrics import db
from waveforms.schemes.base import unknown
from waveforms.spectrum import Spectrum, welch

Unit = Literal["dbr", "dbc", "dbm"]
Side = Literal["both", "lower", "upper"]

_SIGNS = {"both": (-1, 1), "lower": (-1,), "upper": (1,)}
_LEAST_BINS = 4  # in a measurement bandwidth: the Hann window's main lobe, so that a spur counts in full
_MOST_SCATTER = 0.15  # of one band's reading, 0.6 dB
_CLEAR_DB = 10.0  # a margin that no scatter would overturn
_TINY = 1e-200


def _text(hz: float) -> str:
    scale, unit = (1e6, "MHz") if hz >= 1e6 else (1e3, "kHz") if hz >= 1e3 else (1, "Hz")
    return f"{hz / scale:.4g} {unit}"


@dataclass(frozen=True)
class MaskRange:
    """A limit that runs straight, in decibels, between two offsets. An infinite stop is the capture's edge.

    It bounds the power in ``bandwidth_hz``: over the highest in such a band (dbr), over the whole signal's (dbc),
    or over a milliwatt (dbm). That band stays inside the range, unless it is ``centred`` on each offset of it.
    """

    start_hz: float
    stop_hz: float
    bandwidth_hz: float
    limits_db: tuple[float, float]  # at the start and the stop
    unit: Unit = "dbr"
    side: Side = "both"
    centred: bool = False
    floor_dbm: float | None = None  # a relative limit is never under this

    def __post_init__(self) -> None:
        if self.unit not in ("dbr", "dbc", "dbm") or self.side not in _SIGNS:
            raise ValueError("the unit is dbr, dbc or dbm, and the side both, lower or upper")
        if not 0 <= self.start_hz < self.stop_hz:
            raise ValueError("start_hz must be 0 or more, and stop_hz above it; `side` picks one side")
        if not 0 < self.bandwidth_hz < math.inf:
            raise ValueError("bandwidth_hz must be above 0")
        if not all(abs(level) <= 300 for level in (*self.limits_db, self.floor_dbm or 0)):
            raise ValueError("a limit must be within ±300 dB")
        if self.unit != "dbm" and max(self.limits_db) > 0:
            raise ValueError("a relative limit is 0 or less: write 40 dB down as -40")
        if self.stop_hz == math.inf and self.limits_db[0] != self.limits_db[1]:
            raise ValueError("a sloping limit needs stop_hz")
        if not self.centred and self.stop_hz - self.start_hz < self.bandwidth_hz * (1 - 1e-9):
            raise ValueError(
                f"a band of {_text(self.bandwidth_hz)} does not fit in the range; narrow it, or set centred = true"
            )

    @property
    def binds(self) -> bool:
        """A flat 0 dBr is only drawn: the signal's top touches it by definition."""
        return self.unit != "dbr" or min(self.limits_db) < 0

    @property
    def _centres_hz(self) -> tuple[float, float]:
        inset_hz = 0 if self.centred else self.bandwidth_hz / 2
        return self.start_hz + inset_hz, max(self.stop_hz - inset_hz, self.start_hz + inset_hz)

    @property
    def reach_hz(self) -> float:
        """How far a capture must see. Of a range without an end, that is its first band."""
        first, last = self._centres_hz
        return (last if last < math.inf else first) + self.bandwidth_hz / 2

    def offsets_hz(self, seen_hz: float) -> Real:
        """The centres of those measuring bands that lie wholly within ``seen_hz`` of the carrier."""
        first, last = self._centres_hz
        last = min(last, seen_hz * (1 + 1e-9) - self.bandwidth_hz / 2)
        if last < first:
            return np.empty(0)
        return np.linspace(first, last, math.ceil(highest.STEPS * (last - first) / self.bandwidth_hz) + 1)

    @property
    def floor_mw(self) -> float:
        return 0.0 if self.floor_dbm is None else 10 ** (self.floor_dbm / 10)

    def limit(self, offsets_hz: Real, reference: float) -> Real:
        """The power allowed in a band, given the power that 0 dB stands for."""
        along = (offsets_hz - self.start_hz) / (self.stop_hz - self.start_hz)
        level_db = self.limits_db[0] + along * (self.limits_db[1] - self.limits_db[0])
        return np.asarray(np.maximum(reference * 10 ** (level_db / 10), self.floor_mw))


@dataclass(frozen=True, eq=False)
class Margin:
    """Where a spectrum comes closest to a mask. Without a figure, ``notes`` says why."""

    margin_db: float | None = None
    offset_hz: float | None = None  # from the carrier; negative below it
    bandwidth_hz: float | None = None  # of the measurement there
    complete: bool = False  # whether all of the mask was seen
    absolute: bool = False  # whether it rests on the power in dBm, and so on a calibration
    notes: tuple[str, ...] = ()
    # The limit and the power there, by part of the record. The margin is the ratio of their sums.
    allowed: Real = field(default_factory=lambda: np.empty(0))
    found: Real = field(default_factory=lambda: np.empty(0))

    def over_noise_db(self, noise: Spectrum) -> float | None:
        """How far the power at the worst offset is above that of another spectrum there."""
        if self.offset_hz is None or self.bandwidth_hz is None:
            return None
        return db(self.found.sum()) - db(noise.band_parts(self.offset_hz, self.bandwidth_hz).sum())


def _band_powers(spectrum: Spectrum, centres_hz: Real, bandwidth_hz: float) -> Real:
    """[parts, bands]: ``Spectrum.band_parts`` for many bands at once."""
    edges_hz = spectrum.frequencies_hz[0] + spectrum.bin_hz * (np.arange(spectrum.parts.shape[1] + 1) - 0.5)
    below = np.cumsum(np.pad(spectrum.parts, ((0, 0), (1, 0))), axis=1) * spectrum.bin_hz
    low, high = centres_hz - bandwidth_hz / 2, centres_hz + bandwidth_hz / 2
    powers = np.array([np.interp(high, edges_hz, row) - np.interp(low, edges_hz, row) for row in below])
    return np.asarray(np.maximum(powers, _TINY * (below[:, -1:] > 0)))


class _View:
    """The usable part of a spectrum, and what 0 dB stands for in it."""

    def __init__(self, spectrum: Spectrum, usable_bandwidth_hz: float) -> None:
        self.spectrum = spectrum
        self.seen_hz = min(usable_bandwidth_hz / 2, float(spectrum.frequencies_hz[-1]))
        self.power = spectrum.band_parts(0.0, 2 * self.seen_hz)
        self._crests: dict[float, Real] = {}

    def reference(self, span: MaskRange) -> Real:
        """[parts]"""
        if span.unit != "dbr":
            return self.power if span.unit == "dbc" else self.power / self.power.sum()
        if (width_hz := span.bandwidth_hz) not in self._crests:
            steps = max(math.floor(highest.STEPS * (self.seen_hz / width_hz - 0.5)), 0)
            centres_hz = np.arange(-steps, steps + 1) * width_hz / highest.STEPS
            self._crests[width_hz] = highest.crest(_band_powers(self.spectrum, centres_hz, width_hz))
        return self._crests[width_hz]


@dataclass(frozen=True, eq=False)
class _Closest:
    offset_hz: float
    bandwidth_hz: float
    allowed: Real
    found: Real
    absolute: bool
    scatter: float

    @property
    def margin_db(self) -> float:
        return db(self.allowed.sum() / self.found.sum())


def _closest(view: _View, spans: list[MaskRange]) -> _Closest | None:
    """For ranges of one bandwidth and unit. They are read as one row, so that none is worst by chance alone."""
    reference, bandwidth_hz = view.reference(spans[0]), spans[0].bandwidth_hz
    offsets, limits, absolute = [], [], False
    for span in spans:
        outward_hz = span.offsets_hz(view.seen_hz)
        own = span.limit(outward_hz, reference.sum())
        absolute |= bool(np.any(own <= (math.inf if span.unit == "dbm" else span.floor_mw)))
        for sign in _SIGNS[span.side]:
            offsets.append(sign * outward_hz)
            limits.append(own)
    order = np.argsort(np.concatenate(offsets), kind="stable")
    if not len(order):
        return None
    offsets_hz, limit = np.concatenate(offsets)[order], np.concatenate(limits)[order]
    used = _band_powers(view.spectrum, offsets_hz, bandwidth_hz) / limit
    run = highest.summit(used)
    worst = run.start + int(np.argmax(used[:, run].sum(axis=0)))
    allowed, found = reference / reference.sum() * limit[worst], highest.level(used, run) * limit[worst]
    return _Closest(float(offsets_hz[worst]), bandwidth_hz, allowed, found, absolute, highest.scatter(used))


@dataclass(frozen=True)
class Mask:
    """Spectra are of samples in √mW, if any limit is in dBm. Where ranges overlap, each applies."""

    name: str
    ranges: tuple[MaskRange, ...]

    def __post_init__(self) -> None:
        if not self._binding:
            raise ValueError("a mask needs at least one range, other than a flat 0 dBr")

    @property
    def _binding(self) -> list[MaskRange]:
        return [span for span in self.ranges if span.binds]

    @property
    def reach_hz(self) -> float:
        """How far from the carrier a capture must see, for all of the mask to be judged."""
        return max(span.reach_hz for span in self._binding)

    @property
    def _narrowest_hz(self) -> float:
        return min(span.bandwidth_hz for span in self._binding)

    def _resolves(self, spectrum: Spectrum) -> bool:
        return _LEAST_BINS * spectrum.bin_hz <= self._narrowest_hz * (1 + 1e-9)

    def resolved(self, spectrum: Spectrum, samples: Complex, *, periodic: bool = False) -> Spectrum:
        """The spectrum of these samples: as given, or anew if its bins are too wide for the mask's bands."""
        if self._resolves(spectrum):
            return spectrum
        rate_hz = spectrum.bin_hz * len(spectrum.frequencies_hz)
        segment = 2 ** math.ceil(math.log2(_LEAST_BINS * rate_hz / self._narrowest_hz) - 1e-9)
        return welch(samples, rate_hz, segment, periodic=periodic, parts=len(spectrum.parts))

    def judge(self, spectrum: Spectrum, usable_bandwidth_hz: float = math.inf) -> Margin:
        """Give a spectrum of several ``parts``: their scatter tells chance peaks from real ones."""
        view = _View(spectrum, usable_bandwidth_hz)
        if not 0 < view.power.sum() < math.inf:
            return Margin(notes=("no mask margin: there is no signal",))
        if not self._resolves(spectrum):
            why = f"the record, or its segment, is too short to resolve a band of {_text(self._narrowest_hz)}"
            return Margin(notes=(f"no mask margin: {why}",))
        # Rounded, so that the points of a run, whose carrier offsets differ a little, share one note.
        seen = f"±{_text(float(f'{view.seen_hz:.3g}'))}"
        alike = defaultdict(list)
        for span in self._binding:
            alike[span.bandwidth_hz, span.unit].append(span)
        if not (approaches := [found for spans in alike.values() if (found := _closest(view, spans))]):
            return Margin(notes=(f"no mask margin: the mask lies outside the capture's usable {seen}",))
        worst = min(approaches, key=lambda found: found.margin_db)
        complete = self.reach_hz <= view.seen_hz * (1 + 1e-9)
        notes = []
        if not complete:
            notes.append(
                f"the mask reaches ±{_text(self.reach_hz)}, and is judged only where seen, to {seen}"
            )
        scattered = worst.scatter > _MOST_SCATTER and abs(worst.margin_db) < _CLEAR_DB
        if scattered or np.count_nonzero(view.power) < highest.LEAST_PARTS:
            notes.append("the mask margin is rough, since the record is short for its measurement bandwidth")
        return Margin(
            margin_db=worst.margin_db,
            offset_hz=worst.offset_hz,
            bandwidth_hz=worst.bandwidth_hz,
            complete=complete,
            absolute=any(found.absolute for found in approaches),
            notes=tuple(notes),
            allowed=worst.allowed,
            found=worst.found,
        )

    def trace(self, spectrum: Spectrum, usable_bandwidth_hz: float = math.inf) -> tuple[Real, Real]:
        """Offsets, and the mean density in the measurement bandwidth at each: what ``curve`` is held against.

        NaN parts one range from the next.
        """
        seen_hz, pieces = _View(spectrum, usable_bandwidth_hz).seen_hz, []
        for span in self.ranges:
            for sign in _SIGNS[span.side]:
                offsets_hz = sign * span.offsets_hz(seen_hz)
                powers = _band_powers(spectrum, offsets_hz, span.bandwidth_hz).sum(axis=0)
                pieces += [np.stack([offsets_hz, powers / span.bandwidth_hz]), np.full((2, 1), np.nan)]
        offsets_hz, density = np.concatenate(pieces, axis=1)
        return offsets_hz, density

    def curve(self, spectrum: Spectrum, usable_bandwidth_hz: float = math.inf) -> tuple[Real, Real]:
        """Rising offsets, and the limit there as a density in the spectrum's unit; NaN where there is none."""
        view = _View(spectrum, usable_bandwidth_hz)
        corners = np.array([edge for span in self.ranges for edge in (span.start_hz, span.stop_hz)])
        outward = np.concatenate(
            [np.linspace(0, view.seen_hz, 200), corners * (1 - 1e-9), corners * (1 + 1e-9)]
        )
        outward = outward[outward <= view.seen_hz]
        offsets_hz = np.unique(np.concatenate([-outward, outward]))
        density = np.full(len(offsets_hz), np.nan)
        for span in self.ranges if view.power.sum() > 0 else ():
            reference = view.reference(span).sum()
            for sign in _SIGNS[span.side]:
                inside = (span.start_hz <= sign * offsets_hz) & (sign * offsets_hz <= span.stop_hz)
                limit = span.limit(sign * offsets_hz[inside], reference) / span.bandwidth_hz
                density[inside] = np.fmin(density[inside], limit)
        return offsets_hz, density


def _wlan(name: str, corners_mhz: tuple[float, ...], floor_dbm_per_mhz: float, floor_from_mhz: float) -> Mask:
    corners = zip((0, *corners_mhz, math.inf), (0, 0, -20, -28, -40, -40), strict=True)
    ranges = []
    for (start, first_db), (stop, last_db) in pairwise(corners):
        floor_dbm = floor_dbm_per_mhz - 10 if start >= floor_from_mhz else None
        ranges.append(
            MaskRange(start * 1e6, stop * 1e6, 100e3, (first_db, last_db), centred=True, floor_dbm=floor_dbm)
        )
    return Mask(name, tuple(ranges))


def _nr_uplink(name: str, channel_hz: float) -> Mask:
    """The general mask of TS 38.101-1, whose offsets count from the channel's edge."""
    nearest = (0.01 * channel_hz, -13) if channel_hz < 50e6 else (30e3, -24)
    edges_hz = (channel_hz / 2 + offset for offset in (0, 1e6, 5e6, channel_hz, channel_hz + 5e6))
    rows = zip(pairwise(edges_hz), (nearest, (1e6, -10), (1e6, -13), (1e6, -25)), strict=True)
    return Mask(name, tuple(MaskRange(*edges, hz, (dbm, dbm), "dbm") for edges, (hz, dbm) in rows))


MASKS = {
    mask.name: mask
    for mask in (
        _wlan("wlan-ag", (9, 11, 20, 30), -53, floor_from_mhz=30),
        _wlan("wlan-ax-20", (9.75, 10.5, 20, 30), -53, floor_from_mhz=0),
        _wlan("wlan-ax-80", (39.5, 40.5, 80, 120), -59, floor_from_mhz=0),
        _nr_uplink("nr-20", 20e6),
        _nr_uplink("nr-100", 100e6),
    )
}


def standard_mask(name: str) -> Mask:
    """A built-in mask; ``docs/standards.md`` gives each, with its sources."""
    if name not in MASKS:
        raise unknown("mask", name, list(MASKS))
    return MASKS[name]
