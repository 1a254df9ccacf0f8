"""The keys that every instrument of a role takes in the bench file. Drivers subclass these to add theirs."""

import math
from typing import ClassVar

from pydantic import BaseModel, ConfigDict, Field

IDENTITY_ADVICE = "Check the address and the driver. If it takes the same commands, set any_identity = true."


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class InstrumentSettings(Settings):
    NEEDS_ADDRESS: ClassVar[bool] = True
    STOPS_WITH_PROCESS: ClassVar[bool] = False  # its output needs the host, as a USRP's stream does
    KNOWS_ITS_LEVEL: ClassVar[bool] = True  # False if its dBm rest on the bench file, until it is calibrated

    driver: str
    address: str = ""  # empty until the user fills it in; --mock puts its emulator's here
    timeout_s: float = Field(default=10.0, gt=0, le=600)

    @property
    def lacks_address(self) -> bool:
        return self.NEEDS_ADDRESS and not self.address.strip()


class SourceSettings(InstrumentSettings):
    pass


class ReceiverSettings(InstrumentSettings):
    damage_dbm: float


class SupplySettings(InstrumentSettings):
    channel: int = Field(default=1, ge=1, le=3)
    reversed_leads: bool = False  # a positive output wired to give a negative voltage


class AttenuatorSettings(InstrumentSettings):
    damage_dbm: float
    max_db: float = Field(gt=0)

    @property
    def top_db(self) -> float:
        """The most that it can be set to: ``max_db``, or the last whole step under that."""
        step_db = getattr(self, "step_db", None)
        return round(math.floor(self.max_db / step_db + 1e-9) * step_db, 6) if step_db else self.max_db


class PowerMeterSettings(InstrumentSettings):
    damage_dbm: float
