"""The plan's ``[predistortion]`` table."""

from pydantic import Field

from calibration.fitting import Orders
from testbed.config.reading import Table


class Predistortion(Table):
    iterations: int = Field(default=5, ge=1, le=50)
    max_expansion_db: float = Field(default=3.0, ge=0, le=10)
    order: int = Field(default=6, ge=1, le=12)
    taps: int = Field(default=2, ge=1)
    cross_order: int = Field(default=2, ge=0)
    cross_taps: int = Field(default=1, ge=0)
    cross_shifts: int = Field(default=1, ge=0)

    @property
    def orders(self) -> Orders:
        return Orders(**self.model_dump(exclude={"iterations", "max_expansion_db"}))
