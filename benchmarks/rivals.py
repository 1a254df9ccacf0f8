"""The rivals' clean power beside a separate implementation's, and crest-factor reduction beside its convex bound."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from testbed.paper.clean_power import Driven
from waveforms import FrameFormat, Numerology, evm_db, make_scheme, papr_db, random_symbols
from waveforms.arrays import Complex, Integers
from waveforms.crest import excess, reduce_crest
from waveforms.frame import Frame, build_frame, data_blocks
from waveforms.metrics import inner, mean_power
from waveforms.search.reference import block_papr_db, oversample, unit_power

CONDITIONS = (
    ("rapp", -29.1, 30.0),
    ("rapp", -21.9, 30.0),
    ("rapp", -21.9, 45.0),
    ("limiter", -29.1, 30.0),
    ("limiter", -21.9, 45.0),
    ("limiter", -29.1, 45.0),
)
# From a separate numpy implementation: the back-off in dB under each condition, at 64 subcarriers.
BACK_OFF_DB = {
    "ofdm": (7.87, 5.45, 9.82, 5.87, 7.45, 7.45),
    "tone-reservation": (6.82, 4.68, 9.01, 4.68, 5.71, 5.71),
    "dft-s-ofdm": (5.99, 3.95, 8.50, 4.07, 5.71, 5.71),
    "da-frfdm-exhaustive": (5.75, 4.00, 8.18, 3.66, 4.66, 4.66),
}
# The same with crest-factor reduction, and its best threshold.
REDUCED_DB = {
    "ofdm": ((7.92, 9), (5.46, 9), (9.11, 6), (5.90, 9), (5.79, 6), (6.69, 7)),
    "dft-s-ofdm": ((6.00, 8), (3.91, 6), (7.77, 4), (4.07, 8), (4.28, 4), (5.05, 5.5)),
    "da-frfdm-exhaustive": ((5.77, 5.5), (3.97, 4.5), (7.84, 4), (3.67, 5.5), (4.11, 4), (4.34, 4.5)),
}
# Its gain over OFDM under the first condition, for bare blocks, by subcarrier count.
GAINING = (("dft-s-ofdm", {}), ("da-frfdm", {}), ("da-frfdm-exhaustive", {}), ("slm", {"candidates": 1560}))
GAIN_DB = {
    64: (1.94, 1.88, 2.16, 2.16),
    256: (1.98, 1.02, 1.29, 1.28),
    1024: (2.01, 0.52, 0.66, 0.68),
    3240: (2.02, 0.29, 0.40, 0.36),
}
# Its convex bound for blocks of equal power: EVM, and block PAPR at 1e-3.
BOUND_DB = ((-32.9, 8.1), (-29.8, 7.7), (-24.8, 6.9), (-22.8, 6.5))
BINS = np.arange(64) - 32


def driven(frame: Frame, cfr_db: float | None = None) -> Driven:
    frame_format = replace(frame.format, cfr_db=cfr_db)
    blocks = data_blocks(frame_format, frame.symbols, frame.side_info)
    return Driven(frame_format, frame.symbols, frame.side_info, blocks)


def bare_gains_db(subcarriers: int, symbols: int) -> list[float]:
    numerology = Numerology(subcarriers, cp=0, overlap=0, oversampling=5)
    back_offs_db = []
    for scheme, options in (("ofdm", {}), *GAINING):
        frame = build_frame(FrameFormat(scheme, "64qam", symbols // subcarriers, numerology, options))
        back_offs_db.append(driven(frame).back_off_db("rapp", -29.1) or math.nan)
    return [back_offs_db[0] - back_off_db for back_off_db in back_offs_db[1:]]


def least_error(rows: Complex, bins: Integers, limit: float, rounds: int = 300) -> Complex:
    """The rows nearest to these, changed only on ``bins``, that stay under the limit.

    This is a convex problem, solved by accelerated proximal steps on its dual.
    """
    passband = np.zeros(rows.shape[1], np.float32)
    passband[bins] = 1
    rows = rows.astype(np.complex64)
    dual = ahead = np.zeros_like(rows)
    for done in range(rounds):
        stepped = excess(ahead + rows - fft.ifft(fft.fft(ahead) * passband), limit)
        dual, ahead = stepped, stepped + done / (done + 3) * (stepped - dual)
    return np.asarray(rows - fft.ifft(fft.fft(dual) * passband))


def error_db(changed: Complex, rows: Complex) -> float:
    return evm_db(changed * (inner(rows, rows) / inner(rows, changed)), rows)


def over_bound_db(rows: Complex, threshold_db: float) -> tuple[float, float, float]:
    """Our EVM and peak over all rows, and the least peak that any method could have at that EVM."""
    ours, rms = reduce_crest(rows, BINS, threshold_db), math.sqrt(mean_power(rows))
    evms_db, peaks_db = [], []
    for limit_db in (threshold_db + 0.4, threshold_db):
        limit = rms * 10 ** (limit_db / 20)
        best, peaky = rows.copy(), np.abs(rows).max(axis=1) > limit
        best[peaky] = least_error(rows[peaky], BINS, limit)
        evms_db.append(error_db(best, rows))
        peaks_db.append(10 * math.log10(limit**2 / mean_power(best)))
    found_db = error_db(ours, rows)
    return found_db, papr_db(ours), float(np.polyval(np.polyfit(evms_db, peaks_db, 1), found_db))


def _row(label: str, found: list[float | None], expected: tuple[float, ...]) -> None:
    cells = (
        f"{x or math.nan:5.2f} ({(x or math.nan) - y:+.2f})" for x, y in zip(found, expected, strict=True)
    )
    print(f"{label:28}", *cells, flush=True)


def main() -> None:
    print("Output back-off, dB, and its distance from the separate implementation's, under", CONDITIONS)
    for scheme, expected in BACK_OFF_DB.items():
        frame = build_frame(FrameFormat(scheme, blocks=6000))
        plain = driven(frame)
        _row(scheme, [plain.back_off_db(*condition) for condition in CONDITIONS], expected)
        if frame.reserved_db:
            print(f"  the reserved tones take {frame.reserved_db:.2f} dB of that output")
        if cells := REDUCED_DB.get(scheme):
            found = [
                driven(frame, cfr_db).back_off_db(*c)
                for (_, cfr_db), c in zip(cells, CONDITIONS, strict=True)
            ]
            _row("  with CFR", found, tuple(back_off_db for back_off_db, _ in cells))

    print("\nMore output than OFDM, dB, for", ", ".join(scheme for scheme, _ in GAINING))
    for subcarriers, gains_db in GAIN_DB.items():
        _row(f"{subcarriers} subcarriers", [*bare_gains_db(subcarriers, 400_000)], gains_db)

    print("\nCFR against the convex bound at equal EVM: the whole frame's PAPR, dB")
    symbols, none = random_symbols("64qam", (1000, 64), 1), np.zeros(1000, np.int64)
    for scheme, thresholds_db in (("ofdm", (4, 5.5, 6, 7, 7.5, 9)), ("dft-s-ofdm", (4, 5.5, 7))):
        for threshold_db in thresholds_db:
            found_db, ours_db, bound_db = over_bound_db(
                make_scheme(scheme).modulate(symbols, none), threshold_db
            )
            print(
                f"{scheme:11} {threshold_db:3g} dB: EVM {found_db:.1f}, {ours_db:.2f} against {bound_db:.2f} "
                f"({ours_db - bound_db:+.2f})",
                flush=True,
            )
    print("Blocks of equal power: block PAPR at 1e-3 against the separate implementation's bound, dB")
    rows = oversample(unit_power(random_symbols("64qam", (20_000, 64), 1)), 10)
    for threshold_db in (5.5, 6, 7, 7.4):
        reduced = reduce_crest(rows, BINS, threshold_db)
        found_db, ours_db = error_db(reduced, rows), float(np.quantile(block_papr_db(reduced), 0.999))
        bound_db = float(np.interp(found_db, *np.transpose(BOUND_DB)))
        print(f"{threshold_db:3g} dB: EVM {found_db:.1f}, {ours_db:.2f} against {bound_db:.2f}")
