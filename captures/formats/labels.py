"""What the names in a header or a workspace mean: rate, carrier, time, I and Q, and their units."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import NDArray

RATE = r"(ch1)?(fs|srate|rate|clock|(iq)?samp(le|ling)?(rate|freq|frequency)|samplespersecond|fsample|fsamp)"
INTERVAL = r"dt|xdelta|xinc|x?increment|tinterval|sampl(e|ing)(interval|period)|signalresolution"
CARRIER = r"(ch1|iq)?(fc|inputcenter|(cent(er|re)|carrier)(freq|frequency)?|frequency)"
TIME = r"t|times?|timestamps?|zeit|temps|tiempo|seconds?|xaxis"

_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3}
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_PART = re.compile(
    r"(?<![a-z])(?:(i|re|real(?:teil|part)?|inphase)|q|im|imag(?:inary|part|inärteil)?|quadrature)(?![a-z])"
)


def unit_scale(unit: str) -> float | None:
    """The size of a unit of time, voltage or frequency in s, V or Hz; None for any other word."""
    unit = unit.strip(" ()[]").casefold()
    if match := re.fullmatch(r"([kmg]?)(?:hz|sa?/s|sps)", unit):
        return _MULTIPLES[match[1]]
    if match := re.fullmatch(r"([pnuµμm]?)(?:s|secs?|seconds?|v|volts?)", unit):
        return _PREFIXES[match[1]]
    return None


def split_unit(label: str) -> tuple[str, float | None]:
    """ "Time (ms)" and "time_ms" as the name and the size of the unit, if one is given."""
    match = re.fullmatch(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:[_/ ]|\bin )([^\W_]+))", label.strip()[:200])
    if match and (scale := unit_scale(match[2] or match[3] or "")):
        return match[1], scale
    return label.strip(), None


def means(label: str, pattern: str) -> bool:
    """Whether the label, without its unit, case and punctuation, is one of the pattern's words."""
    return bool(re.fullmatch(pattern, re.sub(r"[\W_]", "", split_unit(label)[0].casefold())))


def stated(settings: Iterable[tuple[str, float]], pattern: str) -> float | None:
    """The value, in s or Hz, of the setting that the pattern names. Two that differ state nothing."""
    found = [value * (split_unit(key)[1] or 1) for key, value in settings if means(key, pattern)]
    agreed = found and all(math.isclose(value, found[0], rel_tol=1e-5) for value in found)
    return found[0] if agreed else None


def stated_rate_hz(settings: Sequence[tuple[str, float]]) -> float | None:
    rate_hz = stated(settings, RATE)
    if rate_hz is None and (interval_s := stated(settings, INTERVAL)) is not None:
        return rate_of(interval_s)
    return rate_hz


def rate_of(interval_s: float) -> float:
    # Twelve digits drop the noise of the arithmetic, so that 2 GS/s comes out whole.
    return float(f"{1 / interval_s:.12g}") if interval_s else math.inf


def words(name: str) -> list[str]:
    """ "paOut_1" as "pa" and "out"."""
    return re.findall(r"[^\W\d_]+", _words(name))


def mentions_time(name: str) -> bool:
    """As "time_baseband" and "t_out" do. So does "time_signal", so the values must rise as well."""
    return any(
        re.fullmatch(r"t|t(vec|axis|in|out)|time(s|vec|vector|axis|base)?", word) for word in words(name)
    )


def rises(values: NDArray[Any]) -> bool:
    """Whether these are a real vector that climbs, as an axis does and a signal does not."""
    if values.dtype.kind not in "iuf" or values.size < 3 or values.size != max(values.shape):
        return False
    flat = values.ravel()
    return bool(flat[-1] > flat[0] and (flat[1:] >= flat[:-1]).all())


def is_i_or_q(name: str) -> bool:
    return bool(_PART.search(_words(name)))


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(name)[0]).casefold()
    return re.sub(r"in[-_ ]phase", "inphase", spaced)


def iq_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of names that differ only in saying I or Q, such as "I_out" and "Q_out"."""
    halves: tuple[dict[str, list[int]], ...] = ({}, {})
    for position, name in enumerate(names):
        spaced = _words(name)
        if match := _PART.search(spaced):
            rest = re.sub(r"[\W_]", "", _PART.sub("", spaced))
            halves[match[1] is None].setdefault(rest, []).append(position)
    pairs = [pair for rest, i in halves[0].items() for pair in zip(i, halves[1].get(rest, ()), strict=False)]
    paired = {position for pair in pairs for position in pair}
    left = {_words(name): position for position, name in enumerate(names) if position not in paired}
    for name, position in left.items():
        if partners := [left[other] for other in _with_q(name) if other in left]:
            pairs.append((position, partners[0]))
    return pairs


def _with_q(name: str) -> list[str]:
    """What Q would be called, if I is run together with the rest of this name: "Ichannel", "txi"."""
    scope, dot, leaf = name.rpartition(".")
    others = []
    for i, q in (("i", "q"), ("re", "im"), ("real", "imag")):
        if leaf.startswith(i):
            others.append(scope + dot + q + leaf.removeprefix(i))
        if leaf.endswith(i):
            others.append(name.removesuffix(i) + q)
    return others
