"""A plan's ``[schemes.NAME]`` tables: a scheme's options, the settings that it is tuned over, or a file."""

import json
import math
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from calibration.models import BUILT_IN, load_model
from testbed.config import plugins
from testbed.config.reading import Table, resolve, validate
from testbed.config.values import as_list, lower_case
from waveforms.arrays import Complex
from waveforms.schemes import SCHEMES, Scheme
from waveforms.schemes.base import unknown
from waveforms.schemes.checking import place_of

MAX_SETTINGS = 200


def _off(value: Any) -> Any:
    return None if value is False else value


def _text(value: Any) -> str:
    """The same for 2 and 2.0, so that two runs' points match."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _tune(value: Any) -> Any:
    if value is None or value is False:
        return None
    if not isinstance(value, dict) or not value:
        raise ValueError("should be a table of options and their values, such as { ratio = [2.0, 2.4] }")
    lists = {option: as_list(values) for option, values in value.items()}
    for option, values in lists.items():
        if option in ("type", "tune"):
            raise ValueError(f"{option} cannot be tuned; give each a table of its own")
        if not values or len(set(map(_text, values))) < len(values):
            raise ValueError(f"{option} needs at least one value, and none twice")
    if (count := math.prod(map(len, lists.values()))) > MAX_SETTINGS:
        raise ValueError(f"this makes {count:,} settings; the limit is {MAX_SETTINGS}")
    return lists


Threshold = Annotated[Annotated[float, Field(ge=0, le=20)] | None, BeforeValidator(_off)]


class Variant(Table, extra="allow"):
    """A ``[schemes.NAME]`` table. Its other keys are the scheme's own options."""

    type: Annotated[str, AfterValidator(plugins.tidy_name)] | None = None
    model: str | None = None
    back_off_db: float | None = Field(default=None, ge=-10, le=40)
    cfr_db: Threshold = None
    tune: Annotated[dict[str, list[Any]] | None, BeforeValidator(_tune)] = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if not self.tune and (self.model is None) != (self.back_off_db is None):
            raise ValueError("choosing by predicted distortion needs both model and back_off_db")
        return self

    @property
    def options(self) -> dict[str, Any]:
        """All that the table sets."""
        return self.model_dump(exclude={"type", "tune"}, exclude_none=True)

    def settings(self, scheme: str) -> dict[str | None, "Variant"]:
        """What is played, by the words for its tuned options. Without ``tune`` that is this table alone."""
        if not self.tune:
            return {None: self}
        for option in self.tune.keys() & self.options.keys():
            raise ValueError(
                f"schemes.{scheme}: {option} is both set and tuned; remove one, or set tune = false"
            )
        options, found = sorted(self.tune), {}
        for values in product(*(self.tune[option] for option in options)):
            chosen = dict(zip(options, values, strict=True))
            tuning = ", ".join(f"{option}={_text(value)}" for option, value in chosen.items())
            found[tuning] = validate(
                Variant, {"type": self.type} | self.options | chosen, f"schemes.{scheme}.tune"
            )
        return dict(found.items())

    def amplifier(self, folder: Path) -> Callable[[Complex], Complex] | None:
        """The model's curve for unit-power samples whose linear output would be back_off_db under saturation."""
        if self.model is None or self.back_off_db is None:
            return None
        model = load_model(self.model if self.model in BUILT_IN else resolve(self.model, folder))
        return model.rated(gain_db=0.0, saturation_dbm=self.back_off_db).static


def load_scheme(reference: str, folder: Path) -> type[Scheme]:
    if not plugins.is_plug_in(reference, plugins.SCHEMES):
        raise unknown("scheme", reference, [*SCHEMES, "file", *plugins.entry_points(plugins.SCHEMES)])
    found = plugins.load_class(reference, plugins.SCHEMES, folder)
    if not issubclass(found, Scheme):
        raise ValueError(
            f"{place_of(found)}: a scheme derives from waveforms.PhaseScheme or waveforms.Scheme"
        )
    return found


class FileTable(Table):
    """The keys of a ``[schemes.NAME]`` table whose type is "file"."""

    path: str
    bandwidth_hz: float = Field(gt=0)
    rate_hz: float | None = Field(default=None, gt=0)
    channel: str | int | None = None
    format: Annotated[str | None, BeforeValidator(lower_case)] = None
    carrier_hz: float | None = Field(default=None, gt=0)
    point: int | None = Field(default=None, ge=0)
    cfr_db: Threshold = None
