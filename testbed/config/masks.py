"""``limits.mask``: a standard's name, or a table of the user's own."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from testbed.config.reading import Table, validate
from testbed.config.units import parse_quantity
from waveforms.masks import Mask, MaskRange, Side, Unit, standard_mask

_UNITS: tuple[Unit, ...] = ("dbr", "dbc", "dbm")
_MAX_RANGES = 200


def _ends(value: Any) -> Any:
    """One level, or those at the start and the stop."""
    if value is None:
        return None
    ends = value if isinstance(value, list) else [value, value]
    if len(ends) != 2:
        raise ValueError("give one level, or two for a slope: [at the start, at the stop]")
    return [
        parse_quantity(re.sub(r"(?i)dbr\s*$", "dB", end), "db") if isinstance(end, str) else end
        for end in ends
    ]


Ends = Annotated[list[float] | None, BeforeValidator(_ends)]


class RangeTable(Table):
    start_hz: float
    stop_hz: float | None = None
    bandwidth_hz: float
    limit_dbr: Ends = None
    limit_dbc: Ends = None
    limit_dbm: Ends = None
    floor_dbm: float | None = None
    side: Annotated[Side, BeforeValidator(lambda side: str(side).strip().lower())] = "both"
    centred: bool = False

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        self.build()
        return self

    def build(self) -> MaskRange:
        given = [(unit, ends) for unit in _UNITS if (ends := getattr(self, f"limit_{unit}"))]
        if len(given) != 1:
            raise ValueError("give one of limit_dbr, limit_dbc and limit_dbm")
        (unit, (first, last)), stop_hz = given[0], math.inf if self.stop_hz is None else self.stop_hz
        return MaskRange(
            self.start_hz,
            stop_hz,
            self.bandwidth_hz,
            (first, last),
            unit,
            self.side,
            self.centred,
            self.floor_dbm,
        )


def _each_range(rows: Any) -> Any:
    """Checked one by one, so that an error says which."""
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError("should be a list of tables, each under [[limits.mask.ranges]]")
    return [
        validate(RangeTable, {key.lower(): value for key, value in row.items()}, f"range {number}")
        for number, row in enumerate(rows, 1)
    ]


class MaskTable(Table):
    name: str = Field(default="plan's mask", min_length=1)
    ranges: Annotated[list[RangeTable], Field(max_length=_MAX_RANGES), BeforeValidator(_each_range)]

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        self.build()
        return self

    def build(self) -> Mask:
        return Mask(self.name, tuple(row.build() for row in self.ranges))


def _setting(value: Any) -> str | MaskTable | None:
    if value is None or value is False:
        return None
    if isinstance(value, str):
        return standard_mask(re.sub(r"[\s_]+", "-", value.strip().lower())).name
    if isinstance(value, MaskTable):
        return value
    if not isinstance(value, dict):
        raise ValueError('should be a standard\'s name such as "wlan-ag", a table with ranges, or false')
    try:
        return validate(MaskTable, value, "")
    except ValueError as error:
        raise ValueError(re.sub(r"^: (ranges: (?=range ))?", "", str(error).split("\n")[0])) from None


MaskSetting = Annotated[str | MaskTable | None, BeforeValidator(_setting)]


def mask_of(setting: str | MaskTable | None) -> Mask | None:
    if setting is None:
        return None
    return standard_mask(setting) if isinstance(setting, str) else setting.build()
