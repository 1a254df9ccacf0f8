"""Results in words and rows, for the terminal and the report alike."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.config.axes import BIAS_AXES, Condition, Series, by_curve, under
from testbed.offline.best import Best, Curve
from testbed.offline.point import Point
from testbed.offline.run import Run, side_bits_of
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
    return style_of(scheme).label + (" + DPD" if predistorted else "")


def title_of(run: Run, condition: Condition) -> str:
    return condition.title(modulated=not all(map(run.plan.is_file, run.plan.sweep.schemes)))


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.{digits}f}"


def _within(value: float | None, high: float | None, sign: str = "") -> str:
    return number(value, sign=sign) + ("" if value is None or high is None else f" ± {high - value:.2f}")


def conditions(run: Run) -> list[Condition]:
    return list(dict.fromkeys(map(Condition.of, run.best)))


def answer(run: Run) -> str:
    """How much more clean power, in a sentence, for the first modulation and carrier, at the best bias."""
    limits = f"{run.plan.limits.evm_db:g} dB EVM and {run.plan.limits.aclr_db:g} dB ACLR"
    clean = [best for best in run.best if best.output_dbm is not None]
    if not any(point.aclr_db is not None for point in run.analyze()):
        return "No point has both EVM and ACLR, so none can be judged against the limits."
    if not clean:
        return f"No measured level meets {limits}; lower the sweep, or set limits.search = true."
    first = Condition.of(clean[0]).without(*BIAS_AXES)
    clean = [best for best in clean if Condition.of(best).without(*BIAS_AXES) == first]
    top = max(clean, key=lambda best: best.output_dbm or 0.0)
    output_dbm, least = top.output_dbm or 0.0, "at least " if top.limited_by == "sweep" else ""
    sentence = f"{label(top.scheme, top.predistorted)} gives the most clean power: "
    sentence += f"{least}{output_dbm:.2f} dBm ({10 ** (output_dbm / 10 - 3):.3g} W)"
    if top.gain_over_ofdm_db is not None and top.scheme != "ofdm":
        sentence += f", {least}{top.gain_over_ofdm_db:.2f} dB more than {label('ofdm', top.predistorted)}"
    sentence += f", within {limits} ({title_of(run, Condition.of(top))})."
    if sum(best.limited_by == "sweep" for best in clean) > 1:
        sentence += " The sweep ends too low to rank the schemes."
    return sentence


def tie_note(run: Run) -> str:
    types = map(run.plan.type_of, run.plan.sweep.schemes)
    return TIE if any(name == "slm" or name.startswith("da-frfdm") for name in types) else ""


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
    if len(problems) > 10:
        notes.append(f"{len(problems) - 10} more points have no metrics.")
    counts = Counter(warning for point in points for warning in point.warnings)
    return notes + [
        f"{count} of {len(points)} points: {warning}." for warning, count in counts.most_common(10)
    ]


def _best_row(best: Best, run: Run) -> list[str]:
    least = ">= " if best.limited_by == "sweep" else ""
    gain = "-"
    if best.scheme != "ofdm" and best.gain_over_ofdm_db is not None:
        gain = least + _within(best.gain_over_ofdm_db, best.gain_high_db, "+")
    return [
        label(best.scheme, best.predistorted),
        number(side_bits_of(run, best.scheme, best.modulation), 0),
        least + _within(best.output_dbm, best.output_high_dbm),
        gain,
        number(best.papr_db),
        number(best.drain_efficiency_percent, 1),
        number(best.pae_percent, 1),
        (best.note or _LIMITS[best.limited_by or ""]) + (", near the floor" if best.near_floor else ""),
    ]


def best_rows(run: Run, condition: Condition) -> Rows:
    rows: list[Sequence[str]] = [_best_row(best, run) for best in under(condition, run.best)]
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
    return Rows(f"Highest clean power, {title_of(run, condition)} (95 % intervals)", heads, rows)


def curves_of(run: Run, condition: Condition) -> dict[Series, Curve]:
    own = by_curve(under(condition, run.analyze()))
    return {key.series: curve for key, points in own.items() if (curve := Curve.of(points, run.plan.limits))}


def common_power_dbm(run: Run, condition: Condition) -> float | None:
    """The output at which to compare: the best without predistortion, within what every scheme reached."""
    if not (curves := curves_of(run, condition)):
        return None
    outputs = [curve.values["output_dbm"][:, 0] for curve in curves.values()]
    low, high = max(float(o.min()) for o in outputs), min(float(o.max()) for o in outputs)
    clean = [
        b.output_dbm for b in under(condition, run.best) if not b.predistorted and b.output_dbm is not None
    ]
    return min(max(max(clean, default=(low + high) / 2), low), high)


def equal_power_rows(run: Run, condition: Condition) -> Rows | None:
    from scipy.interpolate import PchipInterpolator

    if (output_dbm := common_power_dbm(run, condition)) is None:
        return None
    rows: list[Sequence[str]] = []
    for key, curve in curves_of(run, condition).items():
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


def _note(point: Point) -> str:
    return point.problem or "; ".join(
        ("search", *point.warnings) if point.kind == "search" else point.warnings
    )


def point_rows(run: Run) -> Rows:
    swept = [axis for axis in BIAS_AXES if getattr(run.plan.sweep, axis.sweep_key)]
    heads = ["Point", "Scheme", "Symbols", "MHz", *(axis.title for axis in swept), "In, dBm", "Out, dBm"]
    heads += ["PAPR, dB", "EVM, dB", "ACLR lower", "ACLR upper", "BER", "Drain, %", "Note"]
    rows: list[Sequence[str]] = [
        [
            str(p.index),
            f"{p.scheme} + DPD" if p.predistorted else p.scheme,
            "file" if run.plan.is_file(p.scheme) else p.modulation,
            f"{p.frequency_hz / 1e6:g}",
            *(f"{getattr(p, axis.name) or 0:g}" for axis in swept),
            *map(number, (p.input_dbm, p.output_dbm, p.papr_db, p.evm_db, p.aclr_lower_db, p.aclr_upper_db)),
            _errors(p),
            number(p.drain_efficiency_percent, 1),
            _note(p),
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
