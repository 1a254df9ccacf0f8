"""The answer in a few sentences: who gives the most clean power, or why nobody is named."""

from collections.abc import Sequence

from testbed.config.axes import BIAS_AXES, Condition
from testbed.offline.best import BASELINE, Best
from testbed.offline.curves import LIMITS, limit_words
from testbed.offline.run import Run
from testbed.offline.tables import name_of, title_of


def _listed(words: Sequence[str], most: int = 4) -> str:
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else words[0]


def _names(rows: Sequence[Best]) -> str:
    return _listed(list(dict.fromkeys(map(name_of, rows))))


def _sentence(text: str | None) -> str:
    return f"{text[0].upper()}{text[1:]}." if text else ""


def _limits(run: Run, best: Best) -> str:
    """Those that this row was judged by."""
    bounds = run.plan.limits.bounds(best.modulation)
    return _listed(
        [f"{db:g} dB {LIMITS[name].words}" for name, db in bounds.items() if name not in best.unjudged]
    )


def _power(best: Best) -> str:
    output_dbm, least = best.output_dbm or 0.0, "at least " if best.limited_by == "sweep" else ""
    words = f"{least}{output_dbm:.2f} dBm ({10 ** (output_dbm / 10 - 3):.3g} W)"
    if best.gain_over_ofdm_db is None or best.scheme == BASELINE:
        return words
    baseline = "OFDM + DPD" if best.predistorted else "OFDM"
    return f"{words}, {least}{best.gain_over_ofdm_db:.2f} dB more than {baseline}"


def _no_figure(run: Run, rows: Sequence[Best]) -> str:
    if not rows:
        return "No point has been measured."
    first = next((best for best in rows if best.scheme == BASELINE), rows[0])
    if first.cause in ("overrange", "unmeasured"):
        return f"No scheme could be judged: {first.advice}."
    whose = "" if all(best.cause == first.cause for best in rows) else f" (of {name_of(first)})"
    return f"No measured level meets {_limits(run, first)}. {_sentence(f'{first.advice}{whose}')}"


def _verdict(run: Run, top: Best, rows: Sequence[Best]) -> str:
    """``rows`` are under the same conditions as ``top``."""
    within = f"within {_limits(run, top)} ({title_of(run, Condition.of(top))})"
    reaches = f"{name_of(top)} reaches {_power(top)}, {within}."
    rivals = [best for best in rows if best is not top]
    for best in rivals:
        if (best.scheme, best.predistorted) == (BASELINE, top.predistorted) and best.limited_by not in LIMITS:
            lacks = "no figure" if best.output_dbm is None else "only a lower bound"
            return f"No winner is named, since the baseline, {name_of(best)}, has {lacks}: {best.advice}. {reaches}"
    # What was not measured as far as a limit has not been beaten.
    if unsettled := [b for b in rivals if b.limited_by == "sweep" or b.cause in ("overrange", "unmeasured")]:
        return f"{reaches} It cannot be ranked against {_names(unsettled)}: {unsettled[0].advice}."
    verdict = f"{name_of(top)} gives the most clean power: {_power(top)}, {within}."
    return f"{verdict} {_sentence(top.advice)}".rstrip()


def _not_judged(rows: Sequence[Best], ranked: Sequence[Best]) -> str:
    """``ranked`` are those that the verdict was drawn from."""
    sentences = []
    for name in LIMITS:
        if lacking := [best for best in rows if name in best.unjudged]:
            everyone = all(name in best.unjudged for best in ranked)
            whom = "" if everyone else f" for {_names(lacking)}, left out of the ranking"
            sentences.append(
                f" The {limit_words([name])} limit was not judged{whom}: the captures do not hold its bands."
            )
    return "".join(sentences)


def answer(run: Run) -> str:
    """How much more clean power, for the first modulation and carrier that have a figure, at the best bias."""
    if not (clean := [best for best in run.best if best.output_dbm is not None]):
        judged = [best for best in run.best if best.cause != "overrange"]
        return _no_figure(run, run.best) + _not_judged(run.best, judged)
    first = Condition.of(clean[0]).without(*BIAS_AXES)
    rows = [best for best in run.best if Condition.of(best).without(*BIAS_AXES) == first]
    # A scheme that was spared a limit must not win by that.
    top = max(
        (best for best in rows if best.output_dbm is not None),
        key=lambda best: (-len(best.unjudged), best.output_dbm),
    )
    ranked = [best for best in rows if set(best.unjudged) <= set(top.unjudged)]
    beside = [best for best in ranked if Condition.of(best) == Condition.of(top)]
    return _verdict(run, top, beside) + _not_judged(
        rows, [best for best in ranked if best.output_dbm is not None]
    )
