"""Results in words and rows, for the terminal and the report alike."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.offline.best import Best, Curve, by_curve
from testbed.offline.point import Point
from testbed.offline.run import Run
from testbed.styles import style_of

TIE = (
    "At equal side information and a full search, DA-FrFDM and SLM tie: the chirps are SLM's phase sequences."
)
MODES = {
    "simulated": "SIMULATED: these results come from a model, not from hardware.",
    "mocked": "MOCKED: emulated instruments and a simulated amplifier, not hardware.",
}
_LIMITS = {"evm": "EVM", "aclr": "ACLR"}


@dataclass(frozen=True)
class Rows:
    title: str
    heads: Sequence[str]
    rows: list[Sequence[str]]


def printable(text: object) -> str:
    """Without the control characters that would act on a terminal."""
    return re.sub("[\0-\b\v-\x1f\x7f-\x9f]", "?", str(text))


def label(scheme: str, predistorted: bool = False) -> str:
    return style_of(scheme).label + " + DPD" * predistorted


def condition(modulation: str, frequency_hz: float) -> str:
    return f"{modulation.upper().replace('QAM', '-QAM').replace('GAUSSIAN', 'Gaussian')} at {frequency_hz / 1e6:g} MHz"


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.{digits}f}"


def _within(value: float | None, high: float | None, sign: str = "") -> str:
    return number(value, sign=sign) + ("" if value is None or high is None else f" ± {high - value:.2f}")


def conditions(run: Run) -> list[tuple[str, float]]:
    return list(dict.fromkeys((best.modulation, best.frequency_hz) for best in run.best))


def answer(run: Run) -> str:
    """How much more clean power, in a sentence, for the first modulation and carrier."""
    limits = f"{run.plan.limits.evm_db:g} dB EVM and {run.plan.limits.aclr_db:g} dB ACLR"
    clean = [best for best in run.best if best.output_dbm is not None]
    if not any(point.aclr_db is not None for point in run.analyze()):
        return "No point has both EVM and ACLR, so none can be judged against the limits."
    if not clean:
        return f"No measured level meets {limits}; lower the sweep, or set limits.search = true."
    clean = [best for best in clean if best.group[1:3] == clean[0].group[1:3]]
    top = max(clean, key=lambda best: best.output_dbm or 0.0)
    output_dbm, least = top.output_dbm or 0.0, "at least " * (top.limited_by == "sweep")
    sentence = f"{label(top.scheme, top.predistorted)} gives the most clean power: "
    sentence += f"{least}{output_dbm:.2f} dBm ({10 ** (output_dbm / 10 - 3):.3g} W)"
    if top.gain_over_ofdm_db is not None and top.scheme != "ofdm":
        sentence += f", {least}{top.gain_over_ofdm_db:.2f} dB more than {label('ofdm', top.predistorted)}"
    sentence += f", within {limits} ({condition(top.modulation, top.frequency_hz)})."
    return sentence + " The sweep ends too low to rank the schemes." * (
        sum(b.limited_by == "sweep" for b in clean) > 1
    )


def cautions(run: Run) -> list[str]:
    points = run.analyze()
    notes = [MODES[run.mode]] if run.mode in MODES else []
    notes += [f"{note[0].upper()}{note[1:]}." for note in run.warnings]
    if any(not point.calibrated and not point.problem for point in points):
        notes.append("Power is uncalibrated: it rests on the levels and losses declared in the bench file.")
    problems = [point for point in points if point.problem]
    notes += [
        f"Point {point.index} ({point.setting}) has no metrics: {point.problem}." for point in problems[:10]
    ]
    notes += [f"{len(problems) - 10} more points have no metrics."] * (len(problems) > 10)
    counts = Counter(warning for point in points for warning in point.warnings)
    return notes + [
        f"{count} of {len(points)} points: {warning}." for warning, count in counts.most_common(10)
    ]


def _best_row(best: Best, run: Run) -> list[str]:
    least = ">= " * (best.limited_by == "sweep")
    return [
        label(best.scheme, best.predistorted),
        str(run.plan.frame_format(best.scheme, best.modulation).make_scheme().side_bits),
        least + _within(best.output_dbm, best.output_high_dbm),
        "-"
        if best.scheme == "ofdm"
        else least * (best.gain_over_ofdm_db is not None)
        + _within(best.gain_over_ofdm_db, best.gain_high_db, "+"),
        number(best.papr_db),
        number(best.drain_efficiency_percent, 1),
        number(best.pae_percent, 1),
        (best.note or _LIMITS[best.limited_by or ""]) + ", near the floor" * best.near_floor,
    ]


def best_rows(run: Run, modulation: str, frequency_hz: float) -> Rows:
    rows: list[Sequence[str]] = [
        _best_row(best, run) for best in run.best if best.group[1:3] == (modulation, frequency_hz)
    ]
    heads = [
        "Scheme",
        "Side bits",
        "Output, dBm",
        "Over OFDM, dB",
        "PAPR, dB",
        "Drain, %",
        "PAE, %",
        "Limited by",
    ]
    return Rows(f"Highest clean power, {condition(modulation, frequency_hz)} (95 % intervals)", heads, rows)


def curves_of(run: Run, modulation: str, frequency_hz: float) -> dict[tuple[str, bool], Curve]:
    own = (point for point in run.analyze() if point.group[1:3] == (modulation, frequency_hz))
    found = {
        (group[0], group[3]): Curve.of(points, run.plan.limits) for group, points in by_curve(own).items()
    }
    return {key: curve for key, curve in found.items() if curve}


def common_power_dbm(run: Run, modulation: str, frequency_hz: float) -> float | None:
    """The output at which to compare: the best without predistortion, within what every scheme reached."""
    if not (curves := curves_of(run, modulation, frequency_hz)):
        return None
    outputs = [curve.values["output_dbm"][:, 0] for curve in curves.values()]
    low, high = max(float(o.min()) for o in outputs), min(float(o.max()) for o in outputs)
    clean = [
        b.output_dbm
        for b in run.best
        if b.group[1:] == (modulation, frequency_hz, False) and b.output_dbm is not None
    ]
    return min(max(max(clean, default=(low + high) / 2), low), high)


def equal_power_rows(run: Run, modulation: str, frequency_hz: float) -> Rows | None:
    from scipy.interpolate import PchipInterpolator

    if (output_dbm := common_power_dbm(run, modulation, frequency_hz)) is None:
        return None
    rows: list[Sequence[str]] = []
    for key, curve in curves_of(run, modulation, frequency_hz).items():
        outputs = curve.values["output_dbm"][:, 0]
        rising = outputs > np.append(-np.inf, np.maximum.accumulate(outputs)[:-1])
        table = np.array([curve.values[m][rising, 0] for m in ("evm_db", "aclr_lower_db", "aclr_upper_db")]).T
        if not outputs[0] - 0.1 <= output_dbm <= outputs.max() + 0.1:  # as close as a servo lands
            continue
        at_dbm = np.clip(output_dbm, outputs[0], outputs.max())
        evm_db, *aclr_db = PchipInterpolator(outputs[rising], table)(at_dbm) if len(table) > 1 else table[0]
        rows.append([label(*key), number(evm_db), number(100 * 10 ** (evm_db / 20)), *map(number, aclr_db)])
    heads = ["Scheme", "EVM, dB", "EVM, %", "ACLR lower, dB", "ACLR upper, dB"]
    return Rows(f"At equal output power, {output_dbm:.2f} dBm", heads, rows) if len(rows) > 1 else None


def _errors(point: Point) -> str:
    if point.mse is not None:
        return f"MSE {point.mse:.2e}"
    return "-" if point.ber is None else f"{point.ber:.2e}" if point.ber else f"< {point.ber_high:.1e}"


def point_rows(run: Run) -> Rows:
    heads = ["Point", "Scheme", "Symbols", "MHz", "In, dBm", "Out, dBm", "PAPR, dB", "EVM, dB"]
    heads += ["ACLR lower", "ACLR upper", "BER", "Drain, %", "Note"]
    rows: list[Sequence[str]] = [
        [
            str(p.index),
            p.scheme + " + DPD" * p.predistorted,
            p.modulation,
            f"{p.frequency_hz / 1e6:g}",
            *map(number, (p.input_dbm, p.output_dbm, p.papr_db, p.evm_db, p.aclr_lower_db, p.aclr_upper_db)),
            _errors(p),
            number(p.drain_efficiency_percent, 1),
            p.problem or "; ".join(["search"] * (p.kind == "search") + list(p.warnings)),
        ]
        for p in run.analyze()
    ]
    return Rows("All points", heads, rows)


def as_json(runs: Sequence[Run]) -> dict[str, Any]:
    return {
        "logs": [
            {
                "log": str(r.path),
                "name": r.name,
                "mode": r.mode,
                "started": r.started,
                "status": r.status,
                "warnings": cautions(r),
            }
            for r in runs
        ],
        "best": [best.row() | {"log": str(run.path)} for run in runs for best in run.best],
        "points": [row | {"log": str(run.path)} for run in runs for row in run.table()],
    }


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    value = "; ".join(value) if isinstance(value, tuple) else value
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def as_csv(runs: Iterable[Run]) -> str:
    rows = [
        {"log": str(run.path), "name": run.name, "mode": run.mode, **row}
        | {f"estimated_{name}": value for name, value in row["estimates"].items()}
        for run in runs
        for row in run.table()
    ]
    heads = [head for head in dict.fromkeys(key for row in rows for key in row) if head != "estimates"]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([heads, *([_cell(row.get(head)) for head in heads] for row in rows)])
    return out.getvalue()
