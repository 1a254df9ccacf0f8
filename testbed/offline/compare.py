"""Judge a run against a baseline, point by point."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal
from xml.etree import ElementTree

from pydantic import Field

from testbed.config.axes import CurveKey, Setting
from testbed.config.masks import mask_of
from testbed.config.reading import Table, Tree, differences, set_key, split_override, validate
from testbed.offline.best import Best
from testbed.offline.curves import LIMITS, limit_words
from testbed.offline.jackknife import METRICS, difference_error, replicates
from testbed.offline.point import Point
from testbed.offline.run import Run

Verdict = Literal["pass", "regression", "missing"]
_NO_LEVELS = "The run's plan has no levels, so it has none of the baseline's points. Compare like with like."


class Tolerances(Table):
    power_db: float = Field(default=0.2, ge=0)
    papr_db: float = Field(default=0.3, ge=0)
    evm_db: float = Field(default=0.5, ge=0)
    aclr_db: float = Field(default=0.5, ge=0)
    mask_db: float = Field(default=0.5, ge=0)
    efficiency_percent: float = Field(default=1.0, ge=0)  # in points
    ber_ratio: float = Field(default=1.5, ge=1)
    sigmas: float = Field(default=3.0, ge=0)  # standard errors of the difference, on top of a tolerance

    @classmethod
    def parse(cls, overrides: Iterable[str]) -> "Tolerances":
        tree: Tree = {}
        for keys, value in map(split_override, overrides):
            set_key(tree, keys, value)
        return validate(cls, tree, "--tolerance")


# The tolerance for each metric, and the direction that is worse: 0 for either.
_JUDGED = {
    "input_dbm": ("power_db", 0),
    "output_dbm": ("power_db", 0),
    "papr_db": ("papr_db", 1),
    "captured_papr_db": ("papr_db", 0),
    "evm_db": ("evm_db", 1),
    "aclr_lower_db": ("aclr_db", -1),
    "aclr_upper_db": ("aclr_db", -1),
    "mask_margin_db": ("mask_db", -1),
    "drain_efficiency_percent": ("efficiency_percent", -1),
}


@dataclass(frozen=True)
class Outcome:
    setting: Setting
    verdict: Verdict
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Comparison:
    name: str
    outcomes: list[Outcome]
    differences: list[str]  # between the two set-ups
    unmatched: int  # points of the run that the baseline has no plan for
    notes: tuple[str, ...] = ()  # what was not judged, and why

    def count(self, verdict: Verdict) -> int:
        return sum(outcome.verdict == verdict for outcome in self.outcomes)

    @property
    def passed(self) -> bool:
        return self.count("pass") == len(self.outcomes)

    def junit(self) -> bytes:
        """A regression is a failure and a missing point an error, so that neither shows as a pass."""

        def text(value: object) -> str:
            return re.sub("[\0-\b\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(value))

        counts = {
            "tests": len(self.outcomes),
            "failures": self.count("regression"),
            "errors": self.count("missing"),
        }
        suite = ElementTree.Element(
            "testsuite", {k: text(v) for k, v in {"name": self.name, **counts}.items()}
        )
        for outcome in self.outcomes:
            case = ElementTree.SubElement(
                suite, "testcase", classname=text(self.name), name=text(outcome.setting)
            )
            if outcome.verdict != "pass":
                tag = "failure" if outcome.verdict == "regression" else "error"
                ElementTree.SubElement(
                    case, tag, type=outcome.verdict, message=text("; ".join(outcome.reasons))
                )
        ElementTree.SubElement(suite, "system-out").text = text("\n".join([*self.notes, *self.differences]))
        root = ElementTree.Element("testsuites")
        root.append(suite)
        ElementTree.indent(root)
        return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _scatter(old: Point, new: Point, metric: str) -> float:
    """The standard error of the difference. What the payload does to both alike cancels."""
    if metric not in METRICS:
        return 0.0
    return difference_error(replicates([old], metric), replicates([new], metric)) or 0.0


def _beyond(metric: str, before: float, after: float, direction: int, allowed: float) -> str | None:
    change = (after - before) * direction if direction else abs(after - before)
    return f"{metric} {before:.2f} → {after:.2f} (allowed {allowed:.2f})" if change > allowed else None


def _judge(
    setting: Setting, old: Point | None, new: Point | None, tolerances: Tolerances, dropped: Collection[str]
) -> Outcome:
    if old is None or old.problem:
        return Outcome(setting, "missing", (f"in the baseline: {old.problem if old else 'not measured'}",))
    if new is None or new.problem:
        return Outcome(setting, "missing", (new.problem or "" if new else "not measured",))
    worse, absent = [], []
    for metric, (key, direction) in _JUDGED.items():
        before, after = getattr(old, metric), getattr(new, metric)
        if before is None or metric in dropped:
            continue
        if after is None:
            absent.append(f"{metric} was not measured")
        else:
            allowed = getattr(tolerances, key) + tolerances.sigmas * _scatter(old, new, metric)
            if reason := _beyond(metric, before, after, direction, allowed):
                worse.append(reason)
    if (
        old.ber_high is not None
        and new.ber_low is not None
        and new.ber_low > old.ber_high * tolerances.ber_ratio
    ):
        worse.append(f"ber {old.ber:.2g} → {new.ber:.2g}")
    return Outcome(setting, "regression" if worse else "missing" if absent else "pass", (*worse, *absent))


def _moved(old: Best, new: Best, metrics: Iterable[str], tolerances: Tolerances) -> Iterator[str]:
    for metric in metrics:
        (key, direction), before, after = _JUDGED[metric], getattr(old, metric), getattr(new, metric)
        if None not in (before, after) and (
            reason := _beyond(metric, before, after, direction, getattr(tolerances, key))
        ):
            yield reason


def _judge_answer(setting: Setting, old: Best | None, new: Best | None, tolerances: Tolerances) -> Outcome:
    for best, whose in ((old, "in the baseline: "), (new, "")):
        if best is None or best.cause in ("overrange", "unmeasured"):
            return Outcome(setting, "missing", (f"{whose}{best.note if best else 'not measured'}",))
    assert old
    assert new
    if old.output_dbm is None:  # it met the limits nowhere, and so has nothing to lose
        return Outcome(setting, "pass")
    if new.output_dbm is None:
        return Outcome(setting, "regression", (f"output_dbm {old.output_dbm:.2f} → none: {new.note}",))
    if lacking := set(new.unjudged) - set(old.unjudged):
        return Outcome(setting, "missing", (f"{limit_words(sorted(lacking))} was not measured",))
    # A lower bound stays where it is until the margins under it are used up.
    worse = tuple(_moved(old, new, METRICS if old.limited_by == "sweep" else ["output_dbm"], tolerances))
    return Outcome(
        setting, "pass" if not worse else "missing" if new.cause == "sweep" else "regression", worse
    )


def _compare_answers(baseline: Run, run: Run, tolerances: Tolerances) -> Comparison:
    """A baseline without levels has no points that another run would repeat, so its clean powers are judged."""
    was, now = (each.plan.limits.model_dump(exclude={"search"}) for each in (baseline, run))
    if was != now:
        raise ValueError(
            f"{baseline.path} has no levels, so only its clean powers can be compared, and {run.path} has other limits"
        )
    old, new = ({CurveKey.of(best).untuned: best for best in each.best} for each in (baseline, run))
    planned = {
        CurveKey.of(curve).untuned: replace(curve, tuning=None, repeat=0) for curve in baseline.plan.curves()
    }
    outcomes = [
        _judge_answer(curve, old.get(key), new.get(key), tolerances) for key, curve in planned.items()
    ]
    for each, whose in ((run, "the run"), (baseline, "the baseline")):
        if each.status != "finished":  # its figures may lie between levels that are still far apart
            outcomes = [Outcome(one.setting, "missing", (f"{whose} is not finished",)) for one in outcomes]
    note = "The baseline's plan has no levels, so each scheme's highest clean power was judged, and no point."
    unmatched = len(set(new) - set(planned))
    return Comparison(run.name, outcomes, differences(baseline.setup, run.setup), unmatched, (note,))


def compare_runs(baseline: Run, run: Run, tolerances: Tolerances | None = None) -> Comparison:
    """Every point that the baseline planned is judged. Search points differ from run to run, and are not."""
    if baseline.plan.sweep.chooses_levels:
        return _compare_answers(baseline, run, tolerances or Tolerances())
    old, new = ({p.setting: p for p in each.analyze() if p.kind == "sweep"} for each in (baseline, run))
    if baseline.plan.sweep.swept != run.plan.sweep.swept:
        new = {}  # the same number is another level
    planned = baseline.plan.settings()
    in_force, was = (each.plan.limits.bounds(each.plan.sweep.modulations[0]) for each in (run, baseline))
    dropped: list[str] = []
    notes = [_NO_LEVELS] if run.plan.sweep.chooses_levels else []
    for name, judged in LIMITS.items():
        words = judged.words if judged.floor else f"The {judged.words}"
        if name not in in_force:
            dropped += judged.metrics
            if judged.floor or name in was:
                notes.append(f"{words} was not judged: the run's plan drops that limit.")
        elif name == "mask" and mask_of(run.plan.limits.mask) != mask_of(baseline.plan.limits.mask):
            dropped += judged.metrics
            notes.append("The mask was not judged: the baseline has another, or none.")
        elif lacking := [p for p in old.values() if not p.problem and not judged.measured_at(p)]:
            notes.append(f"{words} was not judged at {len(lacking)} points: the baseline has none there.")
    outcomes = [
        _judge(setting, old.get(setting), new.get(setting), tolerances or Tolerances(), dropped)
        for setting in planned
    ]
    return Comparison(
        run.name, outcomes, differences(baseline.setup, run.setup), len(set(new) - set(planned)), tuple(notes)
    )
