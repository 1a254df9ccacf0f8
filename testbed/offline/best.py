"""The headline: the highest output power at which each scheme meets the limits."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from testbed.config.axes import CurveKey, Series, by_curve, waveform_name
from testbed.config.limits import Limits
from testbed.offline.causes import Why, why_bounded, why_lost, why_missed, why_unjudged
from testbed.offline.costs import Costs
from testbed.offline.curves import Curve
from testbed.offline.jackknife import difference_interval, interval
from testbed.offline.plateaus import beside
from testbed.offline.point import Point
from waveforms.arrays import Real

CostsOf = Callable[[str, str], Costs]  # of a waveform, with a modulation
BASELINE = "ofdm"
_SAME_DB = 0.005  # the figures are printed to 0.01 dB
_BEND = 0.25  # per dB: half a curve's bend over its slope, as much as a waveform near its own floor has
_DOUBTFUL_DB = 0.05
_INTERPOLATED = ("level_dbm", "papr_db", "drain_efficiency_percent", "pae_percent")


@dataclass(frozen=True, kw_only=True)
class Best:
    scheme: str
    modulation: str
    frequency_hz: float
    predistorted: bool
    repeat: None = None  # repeats are pooled
    note: str | None = None  # why there is no figure, or only a lower bound
    limited_by: str | None = None  # "evm", "aclr", "mask", or "sweep" for a lower bound
    unjudged: tuple[str, ...] = ()  # the plan's limits that the captures gave no figure for
    cause: str | None = None  # of a missing figure or a lower bound, as is the advice
    advice: str | None = None
    output_dbm: float | None = None
    output_low_dbm: float | None = None
    output_high_dbm: float | None = None
    gain_over_ofdm_db: float | None = None
    gain_low_db: float | None = None
    gain_high_db: float | None = None
    level_dbm: float | None = None
    input_dbm: float | None = None
    papr_db: float | None = None
    evm_db: float | None = None
    aclr_lower_db: float | None = None
    aclr_upper_db: float | None = None
    drain_efficiency_percent: float | None = None
    pae_percent: float | None = None
    ber: float | None = None  # of the highest measured level that meets the limits, as is ``bits``
    bits: int | None = None
    near_floor: bool = False
    calibrated: bool = False
    drain_v: float | None = None
    quiescent_a: float | None = None
    tuning: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    mask_margin_db: float | None = None
    mask_offset_hz: float | None = (
        None  # of the first level that misses the limits, or else the last that meets them
    )
    mask_complete: bool | None = None
    tied_with: tuple[str, ...] = ()  # the leader's ties; of any other scheme, the leader if it ties with it
    side_bits: int | None = None
    throughput_bit_per_s: float | None = None  # with the side information signalled
    search_cost: float | None = None  # inverse FFTs a block
    reserved_db: float = 0.0  # by which the output is over the power of the data
    lost_rate_db: float = 0.0  # the active subcarriers over those with data
    predistortion: str | None = None  # the method; "direct" is a bound, not a design

    @property
    def waveform(self) -> str:
        return waveform_name(self.scheme, self.tuning)

    @property
    def group(self) -> tuple[Any, ...]:
        return CurveKey.of(self).flat()

    def row(self) -> dict[str, Any]:
        return vars(self) | {"unjudged": list(self.unjudged), "tied_with": list(self.tied_with)}


def useful_dbm(best: Best) -> float:
    """The output, less the power on reserved tones."""
    return -np.inf if best.output_dbm is None else best.output_dbm - best.reserved_db


def merit_dbm(best: Best) -> float:
    """What schemes are ranked by: that, times the share of the subcarriers that carry data."""
    return useful_dbm(best) - best.lost_rate_db


def is_unsettled(best: Best) -> bool:
    """What was not measured as far as a limit has not been beaten."""
    return best.limited_by == "sweep" or best.cause in ("overrange", "unmeasured")


def _at_crossing(curve: Curve, top: int) -> tuple[dict[str, Any], Real]:
    """Interpolate between the last level that passes and the next. Also the output's replicates."""
    from scipy.interpolate import PchipInterpolator

    drive = curve.means("input_dbm")
    between = np.linspace(drive[top], drive[top + 1], 2001)
    fine = {metric: PchipInterpolator(drive, values)(between) for metric, values in curve.values.items()}
    margins = curve.margins(fine)
    last = int(np.argmax(margins[:, :, 0].min(axis=0) < 0)) - 1
    binding = int(np.argmin(margins[:, last + 1, 0]))
    # Each replicate's crossing follows from the slopes here, so that none needs a level past the sweep.
    near = slice(max(last - 100, 0), last + 101)
    slope = np.ptp(fine["output_dbm"][near, 0]) / np.ptp(margins[binding, near, 0])
    output = fine["output_dbm"][last] + slope * (margins[binding, last] - margins[binding, last, 0])
    found: dict[str, Any] = {metric: float(values[last, 0]) for metric, values in fine.items()}
    for name in _INTERPOLATED:
        means = curve.means(name)
        found[name] = (
            float(PchipInterpolator(drive, means)(between[last])) if np.isfinite(means).all() else None
        )
    found["output_low_dbm"], found["output_high_dbm"] = interval(output)
    return found | {"input_dbm": float(between[last]), "limited_by": list(curve.bounds)[binding]}, output


def crossing_level_dbm(curve: Curve, top: int) -> float:
    return float(_at_crossing(curve, top)[0]["level_dbm"])


def interpolation_doubt_db(curve: Curve, top: int, level_dbm: float) -> float:
    """By how much a straight line between two levels may miss a crossing that it puts here."""
    low_dbm, high_dbm = curve.means("level_dbm")[top : top + 2]
    return float(_BEND * (level_dbm - low_dbm) * (high_dbm - level_dbm))


def _explained(best: Best, why: Why) -> Best:
    return replace(best, note=why.note, cause=why.cause, advice=why.advice)


def _best_of(
    key: CurveKey, curve: Curve, others: Sequence[Curve], searched: bool, capped: bool, left_in: str
) -> tuple[Best, Real | None]:
    """Also the replicates of a figure that a limit sets."""
    first = curve.steps[0][0]
    best = Best(**key.values(), options=first.options, calibrated=first.calibrated, unjudged=curve.unjudged)
    if not curve.bounds:
        return _explained(best, why_unjudged(curve)), None
    if (top := curve.top) is None:
        return _explained(
            best, why_missed(curve, others, searched=searched, capped=capped, left_in=left_in)
        ), None
    step = curve.steps[top]
    bits = sum(point.bits or 0 for point in step)
    ber = sum(point.bit_errors or 0 for point in step) / bits if bits else None
    best = replace(best, ber=ber, bits=bits or None, near_floor=any(point.near_floor for point in step))
    nearest = curve.steps[top + 1 if curve.crossed(top) else top][0]
    best = replace(best, mask_offset_hz=nearest.mask_offset_hz, mask_complete=nearest.mask_complete)
    if curve.crossed(top):
        found, output = _at_crossing(curve, top)
        best = replace(best, **found)
        # As after a stop, or with other limits than those that the run closed in on.
        if curve.is_chosen and interpolation_doubt_db(curve, top, found["level_dbm"]) > _DOUBTFUL_DB:
            advice = (
                "the figure lies between levels that are far apart, so it may be off by tenths of a decibel"
            )
            best = replace(best, advice=advice)
        return best, output
    means = {name: float(curve.means(name)[top]) for name in (*_INTERPOLATED, "input_dbm")}
    found = {name: value if np.isfinite(value) else None for name, value in means.items()}
    found |= {metric: float(values[top, 0]) for metric, values in curve.values.items()}
    why = why_bounded(curve, top, searched=searched, capped=capped)
    return _explained(replace(best, limited_by="sweep", **found), why), None


def _comparable(one: Best, other: Best) -> bool:
    """Unless one of them is held by a limit that the other was spared."""
    return one.limited_by not in other.unjudged and other.limited_by not in one.unjudged


class _Entry(NamedTuple):
    best: Best
    output: Real | None  # the replicates of ``useful_dbm``, if a limit sets it
    nearest_db: float  # the best margin of any level
    surely_under_dbm: float = np.inf  # an output at which it misses, whatever the payload

    @property
    def rank(self) -> tuple[bool, int, float]:
        """A row that was spared a limit does not win by that."""
        clean = self.best.output_dbm is not None
        return clean, -len(self.best.unjudged), merit_dbm(self.best) if clean else self.nearest_db


def _surely_under_dbm(curve: Curve) -> float:
    """An interval follows the slope at the limit. On a flat curve it then reaches past levels that clearly miss."""
    if not curve.bounds or (top := curve.top) is None:
        return np.inf
    margins_db, output_dbm = curve.margins(curve.values)[:, top:], curve.values["output_dbm"][top:, 0]
    at_best_db = np.min([[interval(each)[1] or each[0] for each in own] for own in margins_db], axis=0)
    if not len(missed := np.flatnonzero(at_best_db < 0)):
        return np.inf
    # A straight line may cross well under a bent curve, so this goes half way on to the level that missed.
    pair = [missed[0], missed[0] - 1]
    return float(np.interp(0, at_best_db[pair], output_dbm[pair]) + output_dbm[missed[0]]) / 2


def _entries(
    points: Iterable[Point], limits: Limits, capped: Collection[CurveKey], left_in: str
) -> dict[CurveKey, _Entry]:
    groups, found = by_curve(points), {}
    curves = {key: curve for key, own in groups.items() if (curve := Curve.of(own, limits))}
    for key, own in groups.items():
        if (curve := curves.get(key)) is None:
            lost = _explained(
                Best(**key.values(), options=own[0].options), why_lost(own[0], "at every level")
            )
            found[key] = _Entry(lost, None, -np.inf)
            continue
        searched = any(point.kind == "search" for point in own)
        nearest_db = float(curve.least_margins_db.max()) if curve.bounds else -np.inf
        best, output = _best_of(key, curve, beside(key, curves), searched, key in capped, left_in)
        found[key] = _Entry(best, output, nearest_db, _surely_under_dbm(curve))
    return {
        key: entry._replace(best=replace(entry.best, predistortion=_method(groups[key])))
        for key, entry in found.items()
    }


def _method(points: Sequence[Point]) -> str | None:
    methods = (point.predistortion for point in points if point.predistortion not in (None, "none"))
    return next(methods, "none" if points[0].predistorted else None)


def _charged(entry: _Entry, costs: CostsOf) -> _Entry:
    best = replace(entry.best, **vars(costs(entry.best.waveform, entry.best.modulation)))
    return entry._replace(best=best, output=None if entry.output is None else entry.output - best.reserved_db)


def _winner(settings: Sequence[_Entry]) -> _Entry:
    """Of a scheme's settings. Among those that differ in nothing but noise, it is the first in the plan."""

    def rank(entry: _Entry) -> tuple[float, ...]:
        """None wins by giving up subcarriers."""
        clean, judged, figure_db = entry.rank
        return clean, judged, -entry.best.lost_rate_db if clean else 0.0, figure_db

    *kind, top_db = max(map(rank, settings))
    winner = next(entry for entry in settings if rank(entry) >= (*kind, top_db - _SAME_DB))
    as_fast = (entry.best for entry in settings if entry.best.lost_rate_db <= winner.best.lost_rate_db)
    other = next(filter(is_unsettled, as_fast), None)
    if other is None or winner.best.advice:
        return winner
    return winner._replace(
        best=replace(winner.best, advice=f"the setting {other.tuning} may be better, but {other.advice}")
    )


def _against_baseline(entry: _Entry, baseline: _Entry | None) -> Best:
    best = entry.best
    if (
        baseline is None
        or baseline.output is None
        or best.output_dbm is None
        or not _comparable(best, baseline.best)
    ):
        return best
    low, high = (None, None) if entry.output is None else difference_interval(entry.output, baseline.output)
    gain_db = useful_dbm(best) - float(baseline.output[0])
    return replace(best, gain_over_ofdm_db=gain_db, gain_low_db=low, gain_high_db=high)


def _tie(one: _Entry, other: _Entry) -> bool:
    if one.output is None or other.output is None or one.best.unjudged != other.best.unjudged:
        return False
    first, second = one.output - one.best.lost_rate_db, other.output - other.best.lost_rate_db
    if other.surely_under_dbm < (interval(first)[0] or -np.inf):
        return False
    low, high = difference_interval(first, second)
    return abs(first[0] - second[0]) < _SAME_DB or (low is not None and high is not None and low <= 0 <= high)


def _with_ties(rivals: Sequence[_Entry]) -> dict[CurveKey, tuple[str, ...]]:
    leader, *others = sorted(rivals, key=lambda entry: entry.rank, reverse=True)
    tied = [entry.best for entry in others if _tie(leader, entry)]
    ties: dict[CurveKey, tuple[str, ...]] = {CurveKey.of(best): (leader.best.scheme,) for best in tied}
    return ties | {CurveKey.of(leader.best): tuple(best.scheme for best in tied)}


class Standings(NamedTuple):
    best: list[Best]  # a row for each scheme: of a tuned one, its best setting's
    tried: list[Best]  # a row for each setting of the tuned schemes


def standings(
    points: Iterable[Point],
    limits: Limits,
    capped: Collection[CurveKey] = (),
    costs: CostsOf = lambda waveform, modulation: Costs(),
    left_in: str = "",
) -> Standings:
    """Nothing is extrapolated. ``capped`` are the curves that may have no more drive."""
    entries = {
        key: _charged(entry, costs) for key, entry in _entries(points, limits, capped, left_in).items()
    }
    settings = defaultdict(list)
    for key, entry in entries.items():
        settings[key.untuned].append(entry)
    winners = {key: _winner(own) for key, own in settings.items()}
    fields, ties = defaultdict(list), dict[CurveKey, tuple[str, ...]]()
    for key, entry in winners.items():
        fields[key.condition, key.series.predistorted].append(entry)
    for rivals in fields.values():
        ties |= _with_ties(rivals)

    def row(entry: _Entry) -> Best:
        key = CurveKey.of(entry.best)
        baseline = winners.get(CurveKey(key.condition, Series(BASELINE, key.series.predistorted)))
        return replace(_against_baseline(entry, baseline), tied_with=ties.get(key, ()))

    return Standings(
        list(map(row, winners.values())), [row(each) for each in entries.values() if each.best.tuning]
    )


def find_best(points: Iterable[Point], limits: Limits) -> list[Best]:
    return standings(points, limits).best
