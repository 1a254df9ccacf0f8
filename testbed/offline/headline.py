"""The answer in a few sentences: who gives the most clean power, or why nobody is named."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from testbed.config.axes import BIAS_AXES, Condition, CurveKey, Series
from testbed.config.masks import mask_of
from testbed.offline.best import BASELINE, Best, is_unsettled, merit_dbm, useful_dbm
from testbed.offline.costs import costs_of
from testbed.offline.curves import LIMITS, limit_words
from testbed.offline.point import UNCALIBRATED_MASK
from testbed.offline.run import Run
from testbed.offline.tables import name_of, title_of

_WORTH_DB = 0.1


def _listed(words: Sequence[str], most: int = 5) -> str:
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    comma = "; " if any("," in word for word in words) else ", "
    return " and ".join([comma.join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def _names(run: Run, rows: Sequence[Best]) -> str:
    return _listed(list(dict.fromkeys(name_of(run, best) for best in rows)))


def _sentence(text: str | None) -> str:
    return f"{text[0].upper()}{text[1:]}." if text else ""


def _limits(run: Run, best: Best) -> str:
    """Those that this row was judged by."""
    bounds, mask = run.plan.limits.bounds(best.modulation), mask_of(run.plan.limits.mask)
    words = {name: f"{bound_db:g} dB {LIMITS[name].words}" for name, bound_db in bounds.items()}
    if mask:
        words["mask"] = f"the {mask.name}" if mask.name.endswith("mask") else f"the {mask.name} mask"
    return _listed([text for name, text in words.items() if name not in best.unjudged])


def _power(run: Run, best: Best) -> str:
    output_dbm, least = best.output_dbm or 0.0, "at least " if best.limited_by == "sweep" else ""
    words = f"{least}{output_dbm:.2f} dBm ({10 ** (output_dbm / 10 - 3):.3g} W)"
    if best.reserved_db:
        words += f", of which {useful_dbm(best):.2f} dBm is data"
    if best.gain_over_ofdm_db is None or best.scheme == BASELINE:
        return words
    baseline = name_of(run, Series(BASELINE, best.predistorted))
    return f"{words}, {least}{best.gain_over_ofdm_db:.2f} dB more than {baseline}"


def _no_figure(run: Run, rows: Sequence[Best]) -> str:
    if not rows:
        return "No point has been measured."
    first = next((best for best in rows if best.scheme == BASELINE), rows[0])
    if first.cause in ("overrange", "unmeasured"):
        return f"No scheme could be judged: {first.advice}."
    whose = "" if all(best.cause == first.cause for best in rows) else f" (of {name_of(run, first)})"
    return f"No measured level meets {_limits(run, first)}. {_sentence(f'{first.advice}{whose}')}"


def _verdict(run: Run, top: Best, rows: Sequence[Best]) -> str:
    """``rows`` are under the same conditions as ``top``."""
    within = f"within {_limits(run, top)} ({title_of(run, Condition.of(top))})"
    reaches = f"{name_of(run, top)} reaches {_power(run, top)}, {within}."
    rivals = [best for best in rows if best is not top]
    for best in rivals:
        if (best.scheme, best.predistorted) == (BASELINE, top.predistorted) and best.limited_by not in LIMITS:
            lacks = "no figure" if best.output_dbm is None else "only a lower bound"
            why = f"the baseline, {name_of(run, best)}, has {lacks}: {best.advice}"
            return f"No winner is named, since {why}. {reaches}"
    if unsettled := [b for b in rivals if is_unsettled(b)]:
        return f"{reaches} It cannot be ranked against {_names(run, unsettled)}: {unsettled[0].advice}."
    level = [best for best in rivals if best.predistorted == top.predistorted]
    if tied := [best for best in level if best.scheme in top.tied_with]:
        # Where the baseline is among them, there is no gain to speak of.
        shown = replace(top, gain_over_ofdm_db=None) if BASELINE in top.tied_with else top
        verdict = f"{_names(run, [top, *tied])} tie for the most clean power: {_power(run, shown)}, {within}."
    else:
        verdict = f"{name_of(run, top)} gives the most clean power: {_power(run, top)}, {within}."
    leaders = [top, *tied]
    caveats = (_lost_rate(run, leaders), _cheaper(run, leaders, level), _slower(run, leaders, level))
    return " ".join(filter(None, [verdict, _sentence(top.advice), _no_interval(run, top, level), *caveats]))


def _no_interval(run: Run, top: Best, rivals: Sequence[Best]) -> str:
    measured = [best for best in (top, *rivals) if best.limited_by in LIMITS]
    short = [best for best in measured if best.output_high_dbm is None]
    if len(measured) < 2 or not short:
        return ""
    if all(run.plan.is_file(best.scheme) for best in short):
        return "The file is too short to tell a tie; play a longer one."
    return "The frame is too short to tell a tie; raise payload.blocks."


def _loss_percent(run: Run, best: Best) -> int:
    """Of plain OFDM's bits a second. Gaussian symbols have no bits, and lose only subcarriers."""
    if best.throughput_bit_per_s is None:
        return round(100 * (1 - 10 ** (-best.lost_rate_db / 10)))
    full = costs_of(run.plan.plain_format(best.modulation)).throughput_bit_per_s
    return round(100 * (1 - best.throughput_bit_per_s / full)) if full else 0


def _lost_rate(run: Run, leaders: Sequence[Best]) -> str:
    by_loss, sentences = defaultdict(list), []
    for best in leaders:
        if (percent := _loss_percent(run, best)) > 0:
            by_loss[percent].append(best)
    for percent, own in by_loss.items():
        who = _names(run, own) if len(own) < len(leaders) else "Each" if len(own) > 1 else "It"
        verb = "carry" if 1 < len(own) < len(leaders) else "carries"
        sentences.append(f"{who} {verb} {percent} % fewer bits a second than plain OFDM.")
    return " ".join(sentences)


def _cheaper(run: Run, leaders: Sequence[Best], rivals: Sequence[Best]) -> str:
    """What the lead is worth against the best scheme that gives up no rate, or else needs no side information."""
    free = [best for best in rivals if best.output_dbm is not None and _loss_percent(run, best) <= 0]
    if all(_loss_percent(run, best) > 0 for best in leaders):
        what = "at the full rate"
    elif all(best.side_bits for best in leaders):
        what = "with no side bits"
        free = [best for best in free if best.side_bits == 0 and (best.gain_over_ofdm_db or 0.0) > _WORTH_DB]
    else:
        return ""
    if not free:
        return ""
    rival = max(free, key=useful_dbm)
    return f"The best {what} is {name_of(run, rival)}, {useful_dbm(leaders[0]) - useful_dbm(rival):.2f} dB behind."


def _slower(run: Run, leaders: Sequence[Best], rivals: Sequence[Best]) -> str:
    """Why a row with more power than the leader's is not the leader."""
    rival = max(rivals, key=useful_dbm, default=leaders[0])
    if rival in leaders or (ahead_db := useful_dbm(rival) - useful_dbm(leaders[0])) <= 0:
        return ""
    return (
        f"The data of {name_of(run, rival)} have {ahead_db:.2f} dB more power, but its loss of rate "
        f"counts as {rival.lost_rate_db:.2f} dB against it."
    )


def _split_spreading(run: Run) -> str:
    plan = run.plan
    active = plan.waveform.numerology.active
    if "dft-s-ofdm" not in map(plan.type_of, plan.sweep.schemes) or active[-1] - active[0] < len(active):
        return ""
    return " A null inside the band (waveform.nulls) splits DFT-spread OFDM and raises its peak."


def _why_unjudged(run: Run, name: str, lacking: Sequence[Best]) -> str:
    curves, lead = set(map(CurveKey.of, lacking)), f"no {name} margin: "
    warnings = (text for point in run.analyze() if CurveKey.of(point) in curves for text in point.warnings)
    reasons = (text.removeprefix(lead) for text in warnings if text.startswith(lead))
    return next(reasons, "the captures do not hold its bands")


def _not_judged(run: Run, rows: Sequence[Best], ranked: Sequence[Best]) -> str:
    """``ranked`` are those that the verdict was drawn from."""
    sentences = []
    for name in LIMITS:
        if lacking := [best for best in rows if name in best.unjudged]:
            everyone = all(name in best.unjudged for best in ranked)
            whom = "" if everyone else f" for {_names(run, lacking)}, left out of the ranking"
            sentences.append(
                f" The {limit_words([name])} limit was not judged{whom}: {_why_unjudged(run, name, lacking)}."
            )
    if any(best.mask_complete is False for best in ranked):
        sentences.append(" The mask is wider than the capture, and was judged only where seen.")
    if any(UNCALIBRATED_MASK in point.warnings for point in run.analyze()):
        sentences.append(
            " The mask is in dBm, and power is uncalibrated: it rests on the declared levels and losses."
        )
    return "".join(sentences)


def answer(run: Run) -> str:
    """How much more clean power, for the first modulation and carrier that have a figure, at the best bias."""
    if not (clean := [best for best in run.best if best.output_dbm is not None]):
        judged = [best for best in run.best if best.cause != "overrange"]
        return _no_figure(run, run.best) + _not_judged(run, run.best, judged)
    first = Condition.of(clean[0]).without(*BIAS_AXES)
    rows = [best for best in run.best if Condition.of(best).without(*BIAS_AXES) == first]
    # A scheme that was spared a limit must not win by that.
    top = max(
        (best for best in rows if best.output_dbm is not None),
        key=lambda best: (-len(best.unjudged), merit_dbm(best)),
    )
    ranked = [best for best in rows if set(best.unjudged) <= set(top.unjudged)]
    beside = [best for best in ranked if Condition.of(best) == Condition.of(top)]
    judged = [best for best in ranked if best.output_dbm is not None]
    return _verdict(run, top, beside) + _split_spreading(run) + _not_judged(run, rows, judged)
