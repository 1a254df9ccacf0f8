"""Quantities as people write them: "2.4 GHz", "-10 dBm", "128 µs". A key's ending says which kind it takes."""

import math
import re
from decimal import Decimal

_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9}
_UNITS: dict[str, dict[str, int]] = {
    "dbm_per_hz": {"dbm/hz": 0},
    "dbc_per_hz": {"dbc/hz": 0},
    "dbfs_per_hz": {"dbfs/hz": 0},
    "a_per_v": {"a/v": 0},
    "hz": {p + unit: power for p, power in _PREFIXES.items() for unit in ("hz", "s/s", "sa/s", "sps")},
    "s": {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9},
    "dbm": {"dbm": 0, "w": 3, "mw": 0},
    "db": {"db": 0},
    "dbc": {"dbc": 0, "db": 0},
    "dbfs": {"dbfs": 0, "db": 0},
    "v": {"v": 0, "mv": -3},
    "a": {"a": 0, "ma": -3},
    "deg": {"deg": 0, "°": 0},
    "ppm": {"ppm": 0},
}
_EXAMPLES = {"hz": "2.4 GHz", "s": "128 us", "dbm": "-10 dBm", "db": "3 dB", "v": "28 V", "a": "100 mA"}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(.*)")


def unit_of(key: str) -> str | None:
    return next((unit for unit in _UNITS if key.endswith(f"_{unit}")), None)


def parse_quantity(text: str, unit: str) -> float:
    """The value in the base unit. Letter case is free, so "mhz" is megahertz.

    >>> parse_quantity("2,4 GHz", "hz"), parse_quantity("10 W", "dbm")
    (2400000000.0, 40.0)
    """
    match = _QUANTITY.fullmatch(text.strip().lower().replace("−", "-").replace("–", "-"))
    if not match or match[2] not in {"", *_UNITS[unit]}:
        example = _EXAMPLES.get(unit, f"1 {next(iter(_UNITS[unit]))}")
        raise ValueError(f'{text!r} is not a number, or a quantity such as "{example}"')
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"in {text!r} the comma may mark decimals or thousands; use a point, or neither")
    value = float(Decimal(match[1].replace(",", ".")).scaleb(_UNITS[unit].get(match[2], 0)))
    if match[2] in ("w", "mw"):
        value = 10 * math.log10(value) if value > 0 else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is out of range")
    return value
