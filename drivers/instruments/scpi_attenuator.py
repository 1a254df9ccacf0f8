"""Any SCPI step attenuator, by the commands in the bench file."""

import math

from pydantic import Field

from drivers.context import Context
from drivers.instruments._described import Described, DescribedSettings, Query, Setter
from drivers.settings import AttenuatorSettings

_WITHIN_DB = 0.051  # some show one decimal of a quarter-decibel step


class DescribedAttenuatorSettings(DescribedSettings, AttenuatorSettings):
    step_db: float = Field(ge=0.01, le=20)
    set_attenuation: Setter
    get_attenuation: Query


class DescribedAttenuator(Described):
    Settings = DescribedAttenuatorSettings

    def __init__(self, settings: DescribedAttenuatorSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings = settings

    def set_attenuation(self, attenuation_db: float) -> float:
        keys = self._settings
        top_db = keys.top_db
        self._require("an attenuation", attenuation_db, 0, top_db, "dB")
        wanted_db = round(math.ceil(attenuation_db / keys.step_db - 1e-9) * keys.step_db, 3) + 0.0
        within_db = min(_WITHIN_DB, keys.step_db / 2)
        # One that was sent before is only read back, unless someone has changed it.
        sent = self._scpi.applied.get(step := f"{self._name} attenuation") == wanted_db
        if not (sent and abs(self._number(keys.get_attenuation, "dB") - wanted_db) <= within_db):
            self._program(keys.set_attenuation, keys.get_attenuation, f"{wanted_db:g}", "dB", within_db)
        self._state["attenuation_db"] = self._scpi.applied[step] = wanted_db
        return wanted_db
