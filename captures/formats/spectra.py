"""Telling a saved spectrum from samples in time. Instruments export both in the same layouts."""

import re
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from captures.formats import labels

_FREQUENCY = r"f|(freq|freqs|frequency|frequencies|frequenz)(axis|vec|vector)?|f(axis|vec)"
_SLOWEST_RATE_HZ = 0.01


def refusal(evidence: str) -> ValueError:
    return ValueError(f"this is a spectrum, not samples in time: {evidence}. Save the I,Q or time record.")


def check_setting(key: str, value: str) -> None:
    """Refuse a file whose header says that its horizontal axis is frequency."""
    value = value.strip("\0\"' ")
    is_unit = labels.means(key, r"(x|xaxis|hor|horiz|horizontal)units?")
    is_domain = labels.means(key, r"x?domain|waveformtype")
    if (
        (is_unit and re.fullmatch(r"[kmg]?(hz|hertz)", value, re.IGNORECASE))
        or (is_domain and re.match(r"freq|spectrum", value, re.IGNORECASE))
        or (labels.means(key, "xdomain") and value == "1")  # Keysight's 89600 code for frequency.
    ):
        raise refusal(f"its {key} is {value}")


def check_lines(lines: Iterable[str]) -> None:
    """`check_setting` for the lines above a table."""
    for line in lines:
        if match := re.match(r'[#%\s"]*([^\W\d][^,;:=\t"]*)"?[,;:=\t][\s"]*(\w+)', line[:200]):
            check_setting(match[1].strip(), match[2])


def check_rate(rate_hz: float | None) -> None:
    """Refuse steps of hertz that were taken for seconds, where nothing named their unit."""
    if rate_hz is not None and 0 < rate_hz < _SLOWEST_RATE_HZ:
        raise ValueError(
            f"its samples would be {1 / rate_hz:g} seconds apart, so it looks like a spectrum. Save the "
            "I,Q or time record; if these are times, put their unit in the title, as in time_ns."
        )


def is_axis(name: str, values: NDArray[Any]) -> bool:
    in_hertz = re.search(r"(?<![a-z])[kmg]?hz\W*$", name, re.IGNORECASE)
    return bool(in_hertz or labels.means(name, _FREQUENCY)) and labels.rises(values)


def is_named_one(name: str) -> bool:
    return bool({"spectrum", "spec", "psd", "fft", "pxx"} & set(labels.words(name)))
