"""Each of the paper's claims beside this run's figure, with a verdict that follows from the figure.

A claim fails only when chance cannot explain the figure, however few the blocks. Short of that it is not resolved.
"""

import math
from statistics import NormalDist
from typing import Any

from testbed.paper.fading import ONE_TAP_CURVES
from testbed.paper.setting import MODULATIONS, curve_style

HOLDS, FAILS, OPEN = "holds", "does not hold", "not resolved"
PAPER_OFDM_DB = 12.3
_TOO_FEW = "Too few blocks to tell."
_FALSE_REJECTION = 1e-4  # the chance that a run rejects a true claim on a mean
_WORST_BLOCK = {"ber": 1.0, "mse": 2.0}  # the power of 64 Gaussian symbols is over 2 in one block of 10⁹

Results = dict[str, Any]


def judge(results: Results) -> list[dict[str, str]]:
    """Rows of ``claim``, ``measured`` and ``verdict``."""
    claims = {
        f"OFDM's PAPR at a CCDF of 10⁻³ is about {PAPER_OFDM_DB} dB.": _ofdm_level,
        "DA-FrFDM nearly halves that figure.": _halving,
        "With 128 tries each, DA-FrFDM beats clipping, SLM and PTS on every kind of symbol.": _ranking,
        "It beats SLM with minimal signalling (read here as: with no more side bits).": _equal_bits,
        "One tap equalises DA-FrFDM, which decodes as well as OFDM, SLM and PTS.": _one_tap,
        "Clipping decodes noticeably worse.": _clipping_floor,
        "Choosing the angle for PAPR adds little ICI.": _ici_cost,
        "DA-FrFDM has less ICI than OFDM in a doubly dispersive channel.": _ici_gain,
    }
    rows = []
    for claim, check in claims.items():
        measured, verdict = check(results)
        rows.append({"claim": claim, "measured": measured, "verdict": verdict})
    return rows


def _level(results: Results, curve: str, modulation: str = "64qam") -> tuple[float, float, float]:
    """PAPR at 1e-3 and its interval: NaN and infinity for what is unknown."""
    level = results["papr"][modulation][curve]["ccdf_1e-3"]
    return level["papr_db"] or math.nan, level["low_db"], level["high_db"] or math.inf


def _verdict(holds: bool, fails: bool) -> str:
    return HOLDS if holds else FAILS if fails else OPEN


def _reach(standard_error: float, draws: int, metric: str, points: int = 1) -> float:
    """How far chance can put any of so many means from the truth, by the empirical Bernstein bound.

    Standard errors alone will not do: a run that misses the rare deep fades has a low mean and a low scatter.
    """
    rarity = math.log(4 * points / _FALSE_REJECTION)
    return standard_error * math.sqrt(2 * rarity) + _WORST_BLOCK[metric] * 7 * rarity / (3 * (draws - 1))


def _ofdm_level(results: Results) -> tuple[str, str]:
    value, low, high = _level(results, "ofdm")
    if high == math.inf:
        return _TOO_FEW, OPEN
    measured = (
        f"{value:.2f} dB ({low:.2f} to {high:.2f}) for 64-QAM, a plain ratio of {10 ** (value / 10):.1f}."
    )
    return measured, _verdict(
        high - 0.5 <= PAPER_OFDM_DB <= low + 0.5, not low - 0.5 <= PAPER_OFDM_DB <= high + 0.5
    )


def _halving(results: Results) -> tuple[str, str]:
    (ofdm, ofdm_low, ofdm_high), (ours, low, high) = _level(results, "ofdm"), _level(results, "da-frfdm")
    if high == math.inf:
        return _TOO_FEW, OPEN
    measured = f"{ours:.2f} dB against {ofdm:.2f} dB: {ours / ofdm:.0%} of it, in decibels."
    return measured, _verdict(high / ofdm_low <= 0.6, low / ofdm_high > 0.6)


def _ranking(results: Results) -> tuple[str, str]:
    margins, holds, fails = [], True, False
    for modulation, label in MODULATIONS.items():
        ours, low, high = _level(results, "da-frfdm", modulation)
        if high == math.inf:
            return _TOO_FEW, OPEN
        rivals = {curve: _level(results, curve, modulation) for curve in ("clipping", "slm", "pts")}
        nearest = min(rivals, key=rivals.__getitem__)
        margins.append(f"{rivals[nearest][0] - ours:.2f} dB over {curve_style(nearest).label} ({label})")
        holds &= all(high < rival[1] for rival in rivals.values())
        fails |= any(low > rival[2] for rival in rivals.values())
    bits = [results["cost"][curve]["side_bits"] for curve in ("da-frfdm", "slm")]
    measured = f"At 10⁻³ it leads by {', '.join(margins)}. It sends {bits[0]} side bits to their {bits[1]}."
    return measured, _verdict(holds, fails)


def _equal_bits(results: Results) -> tuple[str, str]:
    (chirps, low, high), (slm, slm_low, slm_high) = (
        _level(results, curve) for curve in ("da-frfdm-exhaustive", "slm-1560")
    )
    if high == math.inf:
        return _TOO_FEW, OPEN
    measured = (
        f"At equal side information and a full search: {chirps:.2f} dB for all 1560 angles, "
        f"{slm:.2f} dB for SLM with 1560 sequences (64-QAM, 10⁻³)."
    )
    # An advantage must be worth 0.1 dB, or a tie could never be told from one.
    return measured, _verdict(slm_low - high >= 0.1, slm_high - low < 0.1)


def _one_tap(results: Results) -> tuple[str, str]:
    deviations, fails, draws = [], False, results["fading"]["draws"]
    count = len(MODULATIONS) * len(ONE_TAP_CURVES) * len(results["fading"]["snr_db"])
    for modulation in MODULATIONS:
        study = results["fading"][modulation]
        for curve in (study["curves"][name] for name in ONE_TAP_CURVES):
            points = zip(
                curve["mean"], study["theory"], curve["standard_error"], curve["resolved"], strict=True
            )
            for mean, theory, error, resolved in points:
                if resolved:
                    deviations.append(abs(mean - theory) / error)
                    fails |= abs(mean - theory) > _reach(error, draws, study["metric"], count)
    if not deviations:
        return _TOO_FEW, OPEN
    allowed = NormalDist().inv_cdf(1 - 0.005 / len(deviations))
    measured = (
        f"The furthest of {len(deviations)} points is {max(deviations):.1f} standard errors from theory; "
        f"chance allows {allowed:.1f} in 99 runs of 100."
    )
    verdict = _verdict(max(deviations) <= allowed, fails)
    if verdict == OPEN:
        measured += " So few deep fades skew the errors enough to explain that; run more blocks."
    return measured, verdict


def _clipping_floor(results: Results) -> tuple[str, str]:
    study = results["fading"]
    gaussian, qam = study["gaussian"]["curves"]["clipping"], study["128qam"]["curves"]["clipping"]
    if not gaussian["resolved"][-1]:
        return _TOO_FEW, OPEN
    mse, error, theory = gaussian["mean"][-1], gaussian["standard_error"][-1], study["gaussian"]["theory"][-1]
    measured = (
        f"At {study['snr_db'][-1]:g} dB SNR its MSE is {mse:.1e} against {theory:.1e} unclipped, "
        f"and its 128-QAM BER {qam['mean'][-1]:.1e} against {study['128qam']['theory'][-1]:.1e}."
    )
    highest = mse + _reach(error, study["draws"], "mse")
    return measured, _verdict(mse - 3 * error > 2 * theory, highest < 2 * theory)


def _ici_cost(results: Results) -> tuple[str, str]:
    from scipy.stats import t

    ici = results["ici"]
    ours, ofdm, error = ici["da_frfdm_ici_db"], ici["ofdm_ici_db"], ici["difference_error_db"]
    measured = (
        f"Mean ICI of {ici['blocks']} blocks: {ours:.2f} dB at the chosen angles, {ofdm:.2f} dB for OFDM."
    )
    likely, certain = t.isf([0.025, _FALSE_REJECTION], ici["blocks"] - 1) * error
    return measured, _verdict(ours - ofdm + likely < 0.5, ours - ofdm - certain > 0.5)


def _ici_gain(results: Results) -> tuple[str, str]:
    ici = results["ici"]
    ofdm, best = ici["expected_ofdm_ici_db"], min(ici["with_theta_ici_db"])
    without = min(ici["without_theta_ici_db"])
    measured = (
        f"Expected ICI is {ofdm:.2f} dB for OFDM, and at best {best:.2f} dB at any angle with θ. "
        f"Without θ, and far outside the search range, it falls to {without:.2f} dB."
    )
    return measured, HOLDS if best < ofdm - 0.1 else FAILS
