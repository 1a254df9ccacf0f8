"""Results in words and rows, for the terminal and the report alike."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.config.axes import BIAS_AXES, Condition, CurveKey, Series, by_curve, under, waveform_name
from testbed.offline.best import BASELINE, Best, useful_dbm
from testbed.offline.curves import LIMITS, Curve, limit_words
from testbed.offline.point import UNCALIBRATED_MASK, Point
from testbed.offline.predistorted import label_suffix
from testbed.offline.run import Run, tried_by
from testbed.styles import style_of
from waveforms.arrays import Real
from waveforms.schemes import SCHEMES

TIE = (
    "At equal side information and a full search, DA-FrFDM and SLM tie: the chirps are SLM's phase sequences."
)
MODES = {
    "simulated": "SIMULATED: these results come from a model, not from hardware.",
    "mocked": "MOCKED: emulated instruments and a simulated amplifier, not hardware.",
}
_MOST_PROBLEMS = 10
_PARTLY_SEEN = "judged only where seen"
_CAUSES = {
    "noise": "noise",
    "floor": "a floor",
    "waveform": "its own",
    "distortion": "distortion",
}


@dataclass(frozen=True)
class Rows:
    title: str
    heads: Sequence[str]
    rows: list[Sequence[str]]


def printable(text: object) -> str:
    """Without the control characters that would act on a terminal."""
    return re.sub("[\0-\b\v-\x1f\x7f-\x9f]", "?", str(text))


def name_of(run: Run, item: Best | Point | Series) -> str:
    """A tuned scheme's name includes the setting."""
    name = waveform_name(style_of(item.scheme).label, item.tuning)
    if (
        item.scheme in SCHEMES
        and not item.tuning
        and (cfr_db := run.plan.options_of(item.scheme).get("cfr_db"))
    ):
        name += f" (cfr_db={cfr_db:g})"  # or it would pass for the scheme itself
    return name + (label_suffix(run.plan.predistortion) if item.predistorted else "")


def shown_points(run: Run, condition: Condition) -> list[Point]:
    """Of a tuned scheme, only its best setting's."""
    winners = set(map(CurveKey.of, under(condition, run.best)))
    return [point for point in run.analyze() if CurveKey.of(point) in winners]


def title_of(run: Run, condition: Condition) -> str:
    return condition.title(modulated=not all(map(run.plan.is_file, run.plan.sweep.schemes)))


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.{digits}f}"


def _within(value: float | None, high: float | None, sign: str = "") -> str:
    return number(value, sign=sign) + ("" if value is None or high is None else f" ± {high - value:.2f}")


def conditions(run: Run) -> list[Condition]:
    return list(dict.fromkeys(map(Condition.of, run.best)))


def tie_note(run: Run) -> str:
    types = map(run.plan.type_of, run.plan.sweep.schemes)
    return TIE if any(name == "slm" or name.startswith("da-frfdm") for name in types) else ""


def cautions(run: Run) -> list[str]:
    points = run.analyze()
    notes = [MODES[run.mode]] if run.mode in MODES else []
    notes += [f"{note[0].upper()}{note[1:]}." for note in run.warnings if note != UNCALIBRATED_MASK]
    headlined = any(UNCALIBRATED_MASK in point.warnings for point in points)
    if not headlined and any(not p.calibrated and not p.problem for p in points):
        notes.append("Power is uncalibrated: it rests on the levels and losses declared in the bench file.")
    problems = defaultdict(list)
    for point in (point for point in points if point.problem):
        problems[point.problem].append(point)
    for first, *others in list(problems.values())[:_MOST_PROBLEMS]:
        who = f"and {len(others)} more have" if others else "has"
        notes.append(f"Point {first.index} ({first.setting}) {who} no metrics: {first.problem}.")
    if rest := list(problems.values())[_MOST_PROBLEMS:]:
        notes.append(f"{sum(map(len, rest))} more points have no metrics.")
    if run.plan.analysis.noise_correction:
        notes.append(
            "ACLR is corrected for the receiver's noise, by at most 10 dB under that noise (analysis.noise_correction)."
        )
    # Warnings that differ only in their figures are told once.
    kinds, told = defaultdict(list), {*run.warnings, UNCALIBRATED_MASK}
    foreseen = any(_PARTLY_SEEN in note for note in run.warnings)
    for warning in (warning for point in points for warning in point.warnings if warning not in told):
        if not (foreseen and _PARTLY_SEEN in warning):
            kinds[re.sub(r"[\d.]+", "", warning)].append(warning)
    return notes + [
        f"{len(alike)} of {len(points)} points: {alike[0]}{'' if len(set(alike)) == 1 else ' (at the first of them)'}."
        for alike in sorted(kinds.values(), key=len, reverse=True)
    ]


def _limited_by(run: Run, best: Best) -> str:
    words = best.note or LIMITS[best.limited_by or ""].words
    if best.cause in _CAUSES:
        words += f" ({_CAUSES[best.cause]})"
    if best.near_floor:
        words += ", near the floor"
    if best.mask_complete is False and any(other.mask_complete for other in run.best):
        words += "; mask partly seen"
    if best.unjudged:
        words += f"; {limit_words(best.unjudged)} not judged"
    return words


def advice(run: Run, condition: Condition) -> list[str]:
    """For the rows that have no figure, or only a lower bound."""
    names = defaultdict(list)
    for best in under(condition, run.best):
        if best.advice:
            names[best.advice].append(name_of(run, best))
    return [f"{'; '.join(own)}: {text}." for text, own in names.items()]


def _power_cells(best: Best) -> list[str]:
    least = ">= " if best.limited_by == "sweep" else ""
    gain = "-"
    if best.scheme != BASELINE and best.gain_over_ofdm_db is not None:
        gain = least + _within(best.gain_over_ofdm_db, best.gain_high_db, "+")
    return [least + _within(best.output_dbm, best.output_high_dbm), gain]


def _mask_cell(item: Best | Point) -> str:
    if item.mask_margin_db is None or item.mask_offset_hz is None:
        return "-"
    return f"{number(item.mask_margin_db, 1)} at {item.mask_offset_hz / 1e6:+.3g} MHz"


def _standing_rows(run: Run, title: str, found: Sequence[Best]) -> Rows:
    fastest = max((best.throughput_bit_per_s or 0.0 for best in found), default=0.0)
    scale, unit = (1e6, "Mbit/s") if fastest >= 1e6 or not fastest else (1e3, "kbit/s")
    masked = run.plan.limits.mask is not None
    heads = [
        "Scheme",
        "Output, dBm",
        "Over OFDM, dB",
        "Side bits",
        f"Net, {unit}",
        "Search, IFFTs",
        "PAPR, dB",
    ]
    heads += ["Drain, %", "PAE, %", *(["Mask margin, dB"] if masked else []), "Limited by"]
    rows: list[Sequence[str]] = [
        [
            name_of(run, best),
            *_power_cells(best),
            number(best.side_bits, 0),
            number(best.throughput_bit_per_s and best.throughput_bit_per_s / scale),
            number(best.search_cost, 0),
            number(best.papr_db),
            number(best.drain_efficiency_percent, 1),
            number(best.pae_percent, 1),
            *([_mask_cell(best)] if masked else []),
            _limited_by(run, best),
        ]
        for best in found
    ]
    return Rows(title, heads, rows)


def best_rows(run: Run, condition: Condition) -> Rows:
    found = under(condition, run.best)
    intervals = " (95 % intervals)" if any(best.output_high_dbm is not None for best in found) else ""
    return _standing_rows(run, f"Highest clean power, {title_of(run, condition)}{intervals}", found)


def tried_rows(run: Run, condition: Condition) -> Rows | None:
    tried = under(condition, tried_by(run))
    return _standing_rows(run, "Every setting of the tuned schemes", tried) if tried else None


def costs_note(run: Run) -> str:
    if all(best.throughput_bit_per_s is None for best in run.best):
        return ""
    mode = run.plan.waveform.side_information
    how = "found blindly where they can be, or else signalled" if mode == "blind" else "signalled"
    known = " In this run the receiver was told the choices instead." if mode == "known" else ""
    note = (
        "Side bits tell the receiver what a scheme chose. They and the inverse FFTs are counted for one block."
        f" The net rate allows for pilots, and for the choices being {how}.{known}"
    )
    if any(best.reserved_db for best in run.best):
        note += (
            " The power on reserved tones is in the output, but is taken off the gain over OFDM."
            " The rank also charges the rate that they cost, and no tuned setting wins by reserving more."
        )
    return note


def curves_of(run: Run, condition: Condition) -> dict[Series, Curve]:
    own = by_curve(shown_points(run, condition))
    return {key.series: curve for key, points in own.items() if (curve := Curve.of(points, run.plan.limits))}


def _data_dbm(run: Run, condition: Condition, series: Series, curve: Curve) -> Real:
    """[levels]: the output, less the power on reserved tones."""
    best = next(best for best in run.best if CurveKey.of(best) == CurveKey(condition, series))
    return curve.values["output_dbm"][:, 0] - best.reserved_db


def common_power_dbm(run: Run, condition: Condition) -> float | None:
    """The output at which to compare: the best without predistortion, within what every scheme reached."""
    if not (curves := curves_of(run, condition)):
        return None
    outputs = [_data_dbm(run, condition, *each) for each in curves.items()]
    low, high = max(float(o.min()) for o in outputs), min(float(o.max()) for o in outputs)
    clean = [
        useful_dbm(b) for b in under(condition, run.best) if not b.predistorted and b.output_dbm is not None
    ]
    return min(max(max(clean, default=(low + high) / 2), low), high)


def equal_power_rows(run: Run, condition: Condition) -> Rows | None:
    from scipy.interpolate import PchipInterpolator

    # Where the run chose the levels, each curve is known only near its own limit.
    if run.plan.sweep.chooses_levels or (output_dbm := common_power_dbm(run, condition)) is None:
        return None
    rows: list[Sequence[str]] = []
    for key, curve in curves_of(run, condition).items():
        outputs = _data_dbm(run, condition, key, curve)
        rising = outputs > np.append(-np.inf, np.maximum.accumulate(outputs)[:-1])
        metrics = [name for name in ("evm_db", "aclr_lower_db", "aclr_upper_db") if name in curve.values]
        table = np.array([curve.values[name][rising, 0] for name in metrics]).T
        if not outputs[0] - 0.1 <= output_dbm <= outputs.max() + 0.1:  # as close as a servo lands
            continue
        at_dbm = np.clip(output_dbm, outputs[0], outputs.max())
        evm_db, *aclr_db = PchipInterpolator(outputs[rising], table)(at_dbm) if len(table) > 1 else table[0]
        rows.append(
            [
                name_of(run, key),
                number(evm_db),
                number(100 * 10 ** (evm_db / 20)),
                *map(number, aclr_db or [None, None]),
            ]
        )
    heads = ["Scheme", "EVM, dB", "EVM, %", "ACLR lower, dB", "ACLR upper, dB"]
    tones = ", not counting reserved tones" if any(best.reserved_db for best in run.best) else ""
    return Rows(f"At equal output power, {output_dbm:.2f} dBm{tones}", heads, rows) if len(rows) > 1 else None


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
    masked = run.plan.limits.mask is not None
    heads = ["Point", "Scheme", "Symbols", "MHz", *(axis.title for axis in swept), "In, dBm", "Out, dBm"]
    heads += [
        "PAPR, dB",
        "EVM, dB",
        "ACLR lower",
        "ACLR upper",
        *(["Mask margin, dB"] if masked else []),
        "BER",
        "Drain, %",
        "Note",
    ]
    rows: list[Sequence[str]] = [
        [
            str(p.index),
            p.waveform + (label_suffix(run.plan.predistortion) if p.predistorted else ""),
            "file" if run.plan.is_file(p.scheme) else p.modulation,
            f"{p.frequency_hz / 1e6:g}",
            *(f"{getattr(p, axis.name) or 0:g}" for axis in swept),
            *map(number, (p.input_dbm, p.output_dbm, p.papr_db, p.evm_db, p.aclr_lower_db, p.aclr_upper_db)),
            *([_mask_cell(p)] if masked else []),
            _errors(p),
            number(p.drain_efficiency_percent, 1),
            _note(p),
        ]
        for p in run.analyze()
    ]
    return Rows("All points", heads, rows)
