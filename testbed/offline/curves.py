"""One scheme's sweep, with its repeats pooled, held against the limits."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.config.limits import Limits
from testbed.offline.jackknife import replicates
from testbed.offline.noise import DEPTH_DB
from testbed.offline.point import Point
from waveforms.arrays import Real


@dataclass(frozen=True)
class Judged:
    """What a limit is set on."""

    words: str
    metrics: tuple[str, ...]  # the worst of them counts
    better: int  # 1 if higher is better, -1 if lower is
    noise: str  # the field of a point with what the receiver's noise alone would give
    floor: str | None  # and the one with the bench's floor

    def measured_at(self, point: Point) -> bool:
        return all(getattr(point, metric) is not None for metric in self.metrics)

    def quality_db(self, values: Mapping[str, Real]) -> Real:
        """Of the worst metric, signed so that higher is better."""
        return np.asarray(np.min([self.better * values[metric] for metric in self.metrics], axis=0))


LIMITS = {
    "evm": Judged("EVM", ("evm_db",), -1, "noise_evm_db", "floor_evm_db"),
    "aclr": Judged("ACLR", ("aclr_lower_db", "aclr_upper_db"), 1, "noise_aclr_db", "floor_aclr_db"),
    "mask": Judged("mask", ("mask_margin_db",), 1, "noise_mask_db", None),
}


def limit_words(names: Iterable[str], joint: str = " and ") -> str:
    return joint.join(LIMITS[name].words for name in names)


def mean_of(points: Sequence[Point], name: str) -> float:
    """NaN if any point lacks it."""
    return float(np.mean(np.array([getattr(point, name) for point in points], float)))


def _steps(points: Iterable[Point]) -> list[list[Point]]:
    """Points by level, in rising order of input power."""
    by_level = defaultdict(list)
    for point in points:
        by_level[point.level_dbm].append(point)
    steps: list[list[Point]] = []
    for step in sorted(by_level.values(), key=lambda step: mean_of(step, "input_dbm")):
        if steps and mean_of(step, "input_dbm") - mean_of(steps[-1], "input_dbm") < 0.005:
            steps[-1] += step  # targets out of reach all end at the same drive
        else:
            steps.append(step)
    return steps


@dataclass(frozen=True, eq=False)
class Curve:
    steps: list[list[Point]]
    values: dict[str, Real]  # [levels, replicates], of the metrics that every level has
    bounds: dict[str, float]  # of the limits that can be judged
    unjudged: tuple[str, ...]  # the plan's other limits
    lost: list[Point]  # the points without metrics

    @classmethod
    def of(cls, points: Sequence[Point], limits: Limits) -> "Curve | None":
        """None if no point has metrics."""
        if not (measured := [point for point in points if point.problem is None]):
            return None
        wanted, bounds = limits.bounds(points[0].modulation), {}
        for name, bound_db in wanted.items():
            if having := [point for point in measured if LIMITS[name].measured_at(point)]:
                measured, bounds[name] = having, bound_db
        steps, metrics = _steps(measured), ["output_dbm"]
        for judged in LIMITS.values():
            if all(map(judged.measured_at, measured)):
                metrics += judged.metrics
        rows = {metric: [replicates(step, metric) for step in steps] for metric in metrics}
        alike = len({len(row) for own in rows.values() for row in own}) == 1
        values = {metric: np.array([row if alike else row[:1] for row in rows[metric]]) for metric in metrics}
        unjudged = tuple(name for name in wanted if name not in bounds)
        return cls(steps, values, bounds, unjudged, [point for point in points if point.problem])

    def means(self, name: str) -> Real:
        """[levels] of any field of a point."""
        return np.array([mean_of(step, name) for step in self.steps])

    def noise_db(self, name: str) -> Real:
        """[levels]: the quality that the receiver's noise alone would leave."""
        corrected = name == "aclr" and self.steps[0][0].aclr_correction
        return LIMITS[name].better * self.means(LIMITS[name].noise) + (DEPTH_DB if corrected else 0.0)

    def margins(self, values: Mapping[str, Real]) -> Real:
        """[limits, …]: decibels in hand against each of ``bounds``."""
        return np.array(
            [
                LIMITS[name].quality_db(values) - LIMITS[name].better * bound_db
                for name, bound_db in self.bounds.items()
            ]
        )

    @property
    def least_margins_db(self) -> Real:
        """[levels], against whichever limit is nearest."""
        return np.asarray(self.margins(self.values)[:, :, 0].min(axis=0))

    @property
    def top(self) -> int | None:
        """The level with the most output among those that meet the limits."""
        passing = np.flatnonzero(self.least_margins_db >= 0)
        return int(passing[np.argmax(self.values["output_dbm"][passing, 0])]) if len(passing) else None

    @property
    def is_chosen(self) -> bool:
        """Whether the run chose all of its levels."""
        return all(step[0].kind == "search" for step in self.steps)

    def crossed(self, top: int) -> bool:
        return top + 1 < len(self.steps) and bool(self.least_margins_db[top + 1] < 0)

    @property
    def lost_above(self) -> Point | None:
        """The lowest point without metrics that lies over every measured level."""
        above = [point for point in self.lost if point.level_dbm > self.steps[-1][0].level_dbm]
        return min(above, key=lambda point: point.level_dbm, default=None)
