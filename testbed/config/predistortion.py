"""The plan's ``[predistortion]`` table."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from calibration.fitting import Orders
from testbed.config.reading import Table

_ORDERS = ("order", "taps", "cross_order", "cross_taps", "cross_shifts")
_DIRECT_ITERATIONS = 10


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


class Predistortion(Table):
    # None is the default, and is how version 1 logs have these two.
    method: Annotated[Literal["polynomial", "direct"] | None, BeforeValidator(_lower)] = None
    size: Annotated[Literal["auto", "fixed"] | None, BeforeValidator(_lower)] = None
    iterations: int = Field(default=5, ge=1, le=50)
    max_expansion_db: float = Field(default=3.0, ge=0, le=10)
    order: int = Field(default=6, ge=1, le=12)
    taps: int = Field(default=2, ge=1)
    cross_order: int = Field(default=2, ge=0)
    cross_taps: int = Field(default=1, ge=0)
    cross_shifts: int = Field(default=1, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _direct_takes_longer(cls, keys: Any) -> Any:
        direct = isinstance(keys, dict) and _lower(keys.get("method")) == "direct"
        return {"iterations": _DIRECT_ITERATIONS} | keys if direct else keys

    @property
    def direct(self) -> bool:
        return self.method == "direct"

    @property
    def sizes_itself(self) -> bool:
        """Unless the plan says otherwise, or states any of the orders."""
        if self.size:
            return self.size == "auto"
        return self.model_fields_set.isdisjoint(_ORDERS)

    @property
    def ignored(self) -> str | None:
        """A warning of the keys that are stated to no effect."""
        unused = ("size", *_ORDERS) if self.direct else _ORDERS if self.sizes_itself else ()
        keys = ", ".join(f"predistortion.{name}" for name in unused if name in self.model_fields_set)
        cause = 'method = "direct"' if self.direct else 'size = "auto"'
        return f"ignored with predistortion.{cause}: {keys}" if keys else None

    @property
    def orders(self) -> Orders:
        return Orders(**self.model_dump(include=set(_ORDERS)))
