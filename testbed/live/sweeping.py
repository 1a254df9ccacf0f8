"""The order of a plan with levels: its sweep, and then any search."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from testbed.config.axes import Setting, by_curve
from testbed.config.plan import Plan
from testbed.live import search
from testbed.live.budget import expected_points
from testbed.offline.causes import ceiling_warning
from testbed.offline.point import Point


class Sweeping:
    """``earlier`` are the points that a resumed run has already. Those without metrics are retaken."""

    def __init__(
        self,
        plan: Plan,
        earlier: Sequence[Point],
        highest_dbm: Callable[[Setting], float],
        warn: Callable[[str], None],
    ) -> None:
        self._plan, self._highest_dbm, self._warn = plan, highest_dbm, warn
        self._done = {point.index: point for point in earlier if not point.problem}
        self._planned, self._expected = plan.settings(), len(expected_points(plan))
        self.points: list[Point] = []

    def add(self, point: Point) -> None:
        self.points.append(point)

    @property
    def total(self) -> int:
        return max(self._expected, len(self.points) + 1)

    def likely_next(self, last: Setting) -> Setting | None:
        index = len(self.points) + 1
        return self._planned[index] if index < len(self._planned) and index not in self._done else None

    def _searched(self) -> Iterator[Setting]:
        """It depends only on the points so far, so a resumed run repeats it."""
        plan = self._plan
        for _ in range(search.MAX_ROUNDS if plan.limits.search else 0):
            count = len(self.points)
            for own in by_curve(self.points).values():
                if (level_dbm := search.next_level_dbm(own, plan.limits)) is None:
                    continue
                setting = replace(own[0].setting, repeat=0, kind="search")
                top_dbm = max(point.level_dbm for point in own)
                if level_dbm > top_dbm and search.is_in_the_noise(own, plan.limits):
                    self._warn("the sweep is limited by the receiver's noise, so the search climbs above it")
                # An output target is left to the servo, which keeps to the limits.
                if plan.sweep.swept == "input" and level_dbm > top_dbm:
                    level_dbm = min(level_dbm, self._highest_dbm(setting))
                    if level_dbm < top_dbm + 0.05:
                        self._warn(ceiling_warning(setting))
                        continue
                yield replace(setting, level_dbm=round(level_dbm - 5e-4, 3))
            if len(self.points) == count:
                return

    def __iter__(self) -> Iterator[tuple[int, Setting]]:
        """What is still to be measured. Each point has to be added before the next is asked for."""
        for index, setting in enumerate(chain(self._planned, self._searched())):
            if index in self._done and self._done[index].setting == setting:
                self.add(self._done[index])
            else:
                yield index, setting
