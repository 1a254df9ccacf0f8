"""Emulated power sensors."""

import math
from typing import Any, ClassVar

from drivers.emulators.grammar import ScpiError
from drivers.emulators.scpi import ScpiEmulator
from drivers.simulation.world import World

_NOISE_W = 30e-12
_DRIFT_W = 2e-9  # until it is zeroed


class _Sensor(ScpiEmulator):
    OVERRIDES: ClassVar[dict[str, Any]] = ScpiEmulator.OVERRIDES | {"zero_s": 0.0}
    SLOW: ClassVar = {"*RST": 1.0, "CALibration1:ZERO:AUTO": 4.0}

    def _common(self, offset: str, frequencies_hz: tuple[float, float]) -> None:
        self.zero_w = _DRIFT_W
        self._watts: float | None = None
        self.switch("INITiate:CONTinuous", "continuous", True)
        self.choice("TRIGger:SOURce", "trigger", "EXT", "IMMediate|EXTernal|BUS")
        self.choice("UNIT:POWer", "unit", "DBM", "DBM|W")
        self.switch(f"[SENSe1]:CORRection:{offset}:STATe", "offset", True)
        self.switch("[SENSe1]:CORRection:DCYCle:STATe", "duty cycle", True)
        self.switch("[SENSe1]:AVERage:COUNt:AUTO", "automatic", True)
        self.number("[SENSe1]:AVERage:COUNt", "averages", 4, (1, 1024), round)
        self.switch("[SENSe1]:AVERage[:STATe]", "average", False)
        self.number("[SENSe1]:FREQuency", "frequency", 50e6, frequencies_hz)
        self.on("*RST", self._reset)
        self.on("CALibration1:ZERO:AUTO", self._zero)
        self.on("INITiate[:IMMediate]", self._initiate)
        self.on("FETCh1?", self._fetch)

    def _reset(self) -> None:
        self._watts = None
        self.state |= {
            "continuous": False,
            "trigger": "IMM",
            "offset": False,
            "duty cycle": False,
            "average": True,
        }

    def _zero(self, word: str) -> None:
        if word.upper() != "ONCE":
            raise ScpiError(-224, "Illegal parameter value")
        if self.world.meter_dbm() > -50:
            raise ScpiError(-231, "Data questionable; zeroing failed with power applied")
        self.zero_w = -self._incident_w()

    def _incident_w(self) -> float:
        return 10 ** (self.world.meter_dbm() / 10 - 3)

    def _initiate(self) -> None:
        def measure() -> None:
            watts = self._incident_w() + self.zero_w + self.world.rng().normal(0, _NOISE_W)
            self._watts = watts * (10 if self.state["offset"] else 1) * (2 if self.state["duty cycle"] else 1)

        if self.state["continuous"] or self.state["trigger"] != "IMM":
            raise ScpiError(-213, "Init ignored")
        self.start(measure)

    def _fetch(self) -> float:
        if self._watts is None:
            raise ScpiError(-230, "Data corrupt or stale")
        if self.state["unit"] == "W":
            return self._watts
        return 10 * math.log10(self._watts) + 30 if self._watts > 0 else 9.91e37


class Nrp(_Sensor):
    PLUS = ""
    identity = "ROHDE&SCHWARZ,NRP18SN,100000,02.50 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._common("OFFSet", (10e6, 18e9))
        self.number("[SENSe1][:POWer][:AVG]:APERture", "aperture", 1e-5, (8e-6, 2))
        self.choice("[SENSe1]:AVERage:TCONtrol", "filter", "MOV", "MOVing|REPeat")
        if self.old:
            self.identity = "ROHDE&SCHWARZ,NRP8S,100000,01.10 emulated"


class U2000(_Sensor):
    identity = "Agilent Technologies,U2001A,MY00000000,A1.03.05 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._common("GAIN2", (1e3, 1e12))
        self.choice("FORMat[:READings][:DATA]", "format", "REAL", "ASCii|REAL")
        self.choice("CALibration1:ZERO:TYPE", "zero", "INT", "INTernal|EXTernal")
        if self.old:
            self.identity = "Agilent Technologies,U2000A,MY00000000,A1.01.06 emulated"
