"""The order of a plan without levels: each curve in turn, at the level that the points so far point to.

It depends on nothing but those points, so a resumed run goes on as an unbroken one would.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, groupby, islice

from testbed.config.axes import Condition, CurveKey, Setting
from testbed.live import closing
from testbed.live.budget import expected_captures
from testbed.live.prediction import crossing_dbm
from testbed.live.preflight import Preflight
from testbed.offline.causes import ceiling_warning
from testbed.offline.curves import Curve
from testbed.offline.point import OVERRANGED, Point

_DRIVE_PER_CREST = 0.4  # a decibel less of peak allows about this much more drive
_MOST_OVER_START_DB = 6.0
_AT_THE_CEILING_DB = 0.05


class Climb:
    """``earlier`` are the points that a resumed run has already.

    ``highest_dbm`` gives the most drive that a setting may have, and may take a probe to find it.
    """

    def __init__(
        self,
        flight: Preflight,
        earlier: Sequence[Point],
        highest_dbm: Callable[[Setting], float],
        warn: Callable[[str], None],
    ) -> None:
        self._flight, self._plan = flight, flight.setup.require_plan()
        self._highest_dbm, self._warn = highest_dbm, warn
        curves = self._plan.curves()
        # The curves of one repeat and condition are finished together, before the bench is retuned.
        groups = groupby(curves, lambda curve: (curve.repeat, Condition.of(curve)))
        self._groups = [list(group) for _, group in groups]
        self._later = sum(map(expected_captures, curves))  # of the groups not yet begun
        self._open: list[Setting] = []
        self._by_curve: dict[CurveKey, list[Point]] = defaultdict(list)
        self.points: list[Point] = []
        # An overrange would only come again. Any other point without metrics is retaken, as far as it is readable.
        self._retaken = [p for p in earlier if p.scheme and p.problem not in (None, OVERRANGED)]
        self._used = {point.index for point in earlier if point.scheme}
        for point in earlier:
            if point.problem in (None, OVERRANGED):
                self.add(point)

    def add(self, point: Point) -> None:
        self.points.append(point)
        self._by_curve[CurveKey.of(point)].append(point)

    @property
    def total(self) -> int:
        """About how many points there will be."""
        wanted = (max(expected_captures(curve) - self._taken(curve), 1) for curve in self._open)
        return len(self.points) + sum(wanted) + self._later

    def _own(self, curve: Setting) -> list[Point]:
        return [point for point in self._by_curve[CurveKey.of(curve)] if point.repeat <= curve.repeat]

    def _taken(self, curve: Setting) -> int:
        return sum(point.repeat == curve.repeat for point in self._own(curve))

    def _known(self, curve: Setting) -> Curve | None:
        """As far as it has been measured, and can be judged."""
        known = Curve.of(self._own(curve), self._plan.limits)
        return known if known and known.bounds else None

    def _start_dbm(self, curve: Setting) -> float:
        return self._flight.start_dbm((curve.waveform, curve.modulation), curve.frequency_hz, curve.drain_v)

    def _crest_db(self, curve: Setting) -> float:
        return self._flight.signals[curve.waveform, curve.modulation].crest_db

    def _first_dbm(self, curve: Setting, group: Sequence[Setting]) -> float:
        """From the two curves that are most like it. The higher counts, since a waveform may distort itself."""

        def unlikeness(other: Setting) -> tuple[bool, float]:
            return other.predistorted != curve.predistorted, abs(
                self._crest_db(other) - self._crest_db(curve)
            )

        def guesses_dbm() -> Iterator[float]:
            for other in sorted(group, key=unlikeness):
                if known := self._known(other):
                    lower_db = self._crest_db(other) - self._crest_db(curve)
                    yield crossing_dbm(known) + _DRIVE_PER_CREST * lower_db

        start_dbm = self._start_dbm(curve)
        guess_dbm = max(islice(guesses_dbm(), 2), default=start_dbm)
        return min(max(guess_dbm, start_dbm - closing.MOST_UP_DB), start_dbm + _MOST_OVER_START_DB)

    def _to_repeat_dbm(self, curve: Setting) -> list[float]:
        """The levels that the figure of the earlier repeats rests on, and that this one lacks so far."""
        own = self._own(curve)
        known = Curve.of([point for point in own if point.repeat < curve.repeat], self._plan.limits)
        if known is None or not known.bounds or (top := known.top) is None:
            return []
        done_dbm = {point.level_dbm for point in own if point.repeat == curve.repeat}
        return [step[0].level_dbm for step in known.steps[top : top + 2] if step[0].level_dbm not in done_dbm]

    def _wanted_dbm(self, curve: Setting, thorough: bool) -> float | None:
        """Of a curve that has points."""
        if again_dbm := self._to_repeat_dbm(curve):
            return again_dbm[0]
        own, start_dbm = self._own(curve), self._start_dbm(curve)
        level_dbm = closing.next_level_dbm(own, self._plan.limits, start_dbm, thorough=thorough)
        if level_dbm is not None and self._taken(curve) >= closing.MOST_CAPTURES:
            self._warn(
                f"the limit was not closed in on in {closing.MOST_CAPTURES} captures, so the figure may be off; "
                f"sweep it: {curve.curve_words}"
            )
            return None
        return level_dbm

    def _allowed(self, curve: Setting, level_dbm: float) -> Setting | None:
        top_dbm = max((point.level_dbm for point in self._own(curve)), default=-math.inf)
        if level_dbm > top_dbm and level_dbm > (highest_dbm := self._highest_dbm(curve)) - 0.005:
            if highest_dbm < top_dbm + _AT_THE_CEILING_DB:
                known = self._known(curve)
                if not (known and known.top is not None and known.crossed(known.top)):
                    self._warn(ceiling_warning(curve))
                return None
            level_dbm = math.floor(100 * highest_dbm + 1e-6) / 100
        return replace(curve, level_dbm=round(level_dbm, 2))

    def likely_next(self, last: Setting) -> Setting | None:
        """While ``last`` is being analysed. Its level means nothing."""
        others = [curve for curve in self._open if CurveKey.of(curve) != CurveKey.of(last)]
        return min(others, key=self._taken, default=None)

    def _in_turns(self, group: Sequence[Setting], thorough: Collection[Setting]) -> Iterator[Setting]:
        levels_dbm = {
            curve: self._wanted_dbm(curve, curve in thorough) for curve in group if self._own(curve)
        }
        self._open = [curve for curve in group if levels_dbm.get(curve, 0.0) is not None]
        while self._open:
            curve = min(self._open, key=self._taken)
            level_dbm = levels_dbm.get(curve)
            setting = self._allowed(curve, self._first_dbm(curve, group) if level_dbm is None else level_dbm)
            if setting:
                yield setting
                levels_dbm[curve] = self._wanted_dbm(curve, curve in thorough)
            if not setting or levels_dbm[curve] is None:
                self._open.remove(curve)

    def _settings_of(self, group: Sequence[Setting]) -> Iterator[Setting]:
        """The first curve scouts for a sweet spot, which is the amplifier's. If it sees signs of one, all do."""
        self._later -= sum(map(expected_captures, group))
        yield from self._in_turns(group, group[:1])
        if (scout := self._known(group[0])) and closing.has_a_hump(scout):
            yield from self._in_turns(group, set(group))

    def __iter__(self) -> Iterator[tuple[int, Setting]]:
        """What is still to be measured. Each point has to be added before the next is asked for."""
        yield from ((point.index, point.setting) for point in self._retaken)
        free = (index for index in count() if index not in self._used)
        yield from zip(free, chain.from_iterable(map(self._settings_of, self._groups)), strict=False)
