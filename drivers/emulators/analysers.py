"""Emulated signal analysers in IQ mode."""

import math
from typing import Any, ClassVar

import numpy as np

from drivers.emulators.grammar import ScpiError, is_form_of, to_string
from drivers.emulators.scpi import ScpiEmulator
from drivers.simulation.world import World
from waveforms.arrays import Complex, Real


class _Analyser(ScpiEmulator):
    OVERLOAD: int  # the bit in its register
    SLOW: ClassVar = {"INSTrument:SELect": 1.5, "INSTrument:CREate:NEW": 1.5, "TRACe:IQ": 1.5}

    def _common(self, register: str) -> None:
        self.latched = self.OVERLOAD  # from the last user's signal
        self.condition = 0
        self._samples: Complex | None = None
        self.switch("INITiate:CONTinuous", "continuous", True)
        self.number(
            "[SENSe]:FREQuency:CENTer", "centre", 13.25e9, (10, 26.5e9), round, self._frequency_offset_hz
        )
        self.state["format"] = "ASC,0"
        self.on("FORMat[:DATA]", self._set_format)
        self.on("FORMat[:DATA]?", lambda: self.state["format"])
        self.on(f"STATus:QUEStionable:{register}[:EVENt]?", self._read_latched)
        self.on(f"STATus:QUEStionable:{register}:CONDition?", lambda: self.condition)

    def _frequency_offset_hz(self) -> float:
        return float(self.state.get("frequency offset", 0))

    def _set_format(self, kind: str, bits: str = "0") -> None:
        if not (is_form_of(kind, "ASCii") or (kind.upper() == "REAL" and bits in ("32", "64"))):
            raise ScpiError(-224, "Illegal parameter value")
        self.state["format"] = f"{kind.upper()[:4].rstrip('I')},{bits}"

    def _read_latched(self) -> int:
        bits, self.latched = self.latched, 0
        return bits

    def _initiate(self, count: int, full_scale_dbm: float) -> None:
        def capture() -> None:
            state = self.state
            self._samples, clipped = self.world.receive(state["centre"], state["rate"], count, full_scale_dbm)
            self.latched |= self.OVERLOAD * clipped

        if self.state["continuous"] or self.state["trigger"] != "IMM":
            raise ScpiError(-213, "Init ignored")
        self.start(capture)

    def _stored(self) -> Complex:
        if self._samples is None:
            raise ScpiError(-230, "Data corrupt or stale")
        return self._samples

    def _numbers(self, values: Real, order: str) -> str | bytes:
        if self.state["format"].startswith("ASC"):
            return ",".join(f"{value:.8E}" for value in values)
        return values.astype(f"{order}f{int(self.state['format'][-2:]) // 8}").tobytes()


class Fsw(_Analyser):
    """The old one is an FSV, without channels and with 28 MHz of bandwidth."""

    PLUS = ""
    DEFERS = True
    OVERLOAD = 0b0100
    identity = "Rohde&Schwarz,FSW-26,1331.5003K26/000000,6.00 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._common("POWer")
        self.channels, self._active = {"Spectrum": "SANALYZER"}, "Spectrum"
        reference = "DISPlay[:WINDow1]:TRACe1:Y[:SCALe]:RLEVel"
        self.on(
            "INSTrument:LIST?", lambda: ",".join(f"'{kind}','{name}'" for name, kind in self.channels.items())
        )
        self.on("INSTrument:CREate[:NEW]", self._create)
        self.on("INSTrument[:SELect]", self._select)
        self.switch("TRACe:IQ[:STATe]", "iq", False)
        self.choice("TRIGger[:SEQuence]:SOURce", "trigger", "EXT", "IMMediate|EXTernal|IFPower")
        self.number("[SENSe]:SWEep:COUNt", "sweeps", 10, (0, 200_000))
        self.switch("TRACe:IQ:AVERage[:STATe]", "average", True)
        self.switch("[SENSe]:SWAPiq", "swap", True)
        self.number("[SENSe]:FREQuency:OFFSet", "frequency offset", 10e6, (-1e12, 1e12))
        self.choice("CALCulate1:UNIT:POWer", "unit", "DBUV", "DBM|DBUV")
        self.number(f"{reference}:OFFSet", "level offset", 20.0, (-200, 200))
        self.number(reference, "level", 0.0, (-130, 30), shift=self._shown_db)
        self.switch("INPut:ATTenuation:AUTO", "automatic", False)
        self.on(
            "INPut:ATTenuation?", lambda: max(self.state["level"] + 10, 10) if self.state["automatic"] else 0
        )
        self.number("TRACe:IQ:SRATe", "rate", 32e6, (100, 10e9))
        self.on("TRACe:IQ:BWIDth?", lambda: min(0.8 * self.state["rate"], 28e6 if self.old else 160e6))
        self.number("TRACe:IQ:RLENgth", "length", 1001, (1, 461_373_440), round)
        self.choice("TRACe:IQ:DATA:FORMat", "layout", "IQBL", "COMPatible|IQBLock|IQPair")
        self.on("INITiate[:IMMediate]", lambda: self._initiate(self.state["length"], self.state["level"]))
        self.on("TRACe:IQ:DATA:MEMory?", self._data)
        if self.old:
            self.identity = "Rohde&Schwarz,FSV-7,1307.9002K07/000000,2.30 emulated"
            self.lack("INSTrument:LIST", "INSTrument:CREate[:NEW]")
            self.number("TRACe:IQ:SRATe", "rate", 32e6, (100, 45e6))

    def _shown_db(self) -> float:
        return float(self.state["level offset"] + 106.99 * (self.state["unit"] == "DBUV"))

    def _create(self, kind: str, name: str) -> None:
        if to_string(name) in self.channels:
            raise ScpiError(-200, "Execution error; a channel of this name exists")
        self.channels[to_string(name)] = kind.upper()
        self._select(name)

    def _select(self, name: str) -> None:
        if to_string(name) not in self.channels:
            raise ScpiError(-224, "Illegal parameter value")
        self._active = to_string(name)

    def _data(self) -> str | bytes:
        if self.channels[self._active] != "IQ" and not self.state["iq"]:
            raise ScpiError(-200, "Execution error; function not available")
        volts = self._stored() * math.sqrt(50e-3) * 10 ** (self.state["level offset"] / 20)
        rails = np.stack([volts.imag, volts.real] if self.state["swap"] else [volts.real, volts.imag])
        run = {"IQP": 1, "COMP": 524_288, "IQBL": len(volts)}[self.state["layout"]]
        if run == 1:
            return self._numbers(rails.T.ravel(), "<")
        return self._numbers(
            np.concatenate([rails[:, n : n + run].ravel() for n in range(0, len(volts), run)]), "<"
        )


class XSeries(_Analyser):
    """The old one is an N9010A with 25 MHz and a coarse attenuator. It takes a bandwidth, and picks its rate."""

    OVERLOAD = 0b1_0000
    identity = "Keysight Technologies,N9030B,MY00000000,A.33.03 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._common("INTegrity")
        self.ohms = 100  # in watts = (I² + Q²) / ohms, which no manual at hand settles
        self.attenuation_step_db = 2
        self._measurement = "SAN"
        self.choice("INSTrument[:SELect]", "mode", "SA", "SA|BASIC")
        self.on("CONFigure:WAVeform", self._configure)
        self.choice("TRIGger:WAVeform[:SEQuence]:SOURce", "trigger", "EXT1", "IMMediate|EXTernal1|VIDeo")
        self.switch("[SENSe]:WAVeform:AVERage[:STATe]", "average", True)
        self.number("[SENSe]:CORRection:SA[:RF]:GAIN", "gain", -20.0, (-120, 120))
        self.choice("FORMat:BORDer", "order", "NORM", "NORMal|SWAPped")
        self.number("[SENSe]:POWer[:RF]:ATTenuation", "attenuation", 10, (0, 70), self._attenuation_db)
        self.number("[SENSe]:WAVeform:SRATe", "rate", 125e3, (12.5, 200e6))
        self.choice("[SENSe]:WAVeform:DIF:FILTer:TYPE", "filter", "GAUS", "GAUSsian|FLATtop")
        self.on("[SENSe]:WAVeform:DIF:BANDwidth?", self._bandwidth_hz)
        self.number("[SENSe]:WAVeform:SWEep:TIME", "time", 2e-3, (1e-6, 100))
        self.on("INITiate[:IMMediate]", self._measure)
        self.on("FETCh:WAVeform0?", self._data)
        self.on("FETCh:WAVeform1?", self._summary)
        if self.old:
            self.identity = "Agilent Technologies,N9010A,MY00000000,A.11.04 emulated"
            self.attenuation_step_db = 10
            self.lack("[SENSe]:WAVeform:SRATe")
            self.number("[SENSe]:WAVeform:DIF:BANDwidth", "bandwidth", 100e3, (10, 25e6))

    def changed(self, key: str) -> None:
        if key == "bandwidth":
            self.state["rate"] = 90e6 / max(90e6 // (1.25 * self.state["bandwidth"]), 1)

    def _bandwidth_hz(self) -> float:
        return float(self.state["rate"] / (1.25 if self.state["filter"] == "FLAT" else 7.5))

    def _attenuation_db(self, asked_db: float) -> float:
        return self.attenuation_step_db * round(asked_db / self.attenuation_step_db)

    def _configure(self) -> None:
        if self.state["mode"] != "BASIC":
            raise ScpiError(-113, "Undefined header")
        self._measurement = "WAV"
        self.state |= {"rate": 125e3, "time": 2e-3}

    def _measure(self) -> None:
        if self._measurement == "WAV":
            count = min(math.floor(self.state["time"] * self.state["rate"]) + 1, 4_000_000)
            self._initiate(count, self.state["attenuation"] - 9)

    def _corrected(self) -> Complex:
        return self._stored() * float(10 ** (-self.state["gain"] / 20))

    def _reply(self, values: Real) -> str | bytes:
        return self._numbers(values, "<" if self.state["order"] == "SWAP" else ">")

    def _data(self) -> str | bytes:
        volts = self._corrected() * math.sqrt(self.ohms * 1e-3)
        return self._reply(np.column_stack([volts.real, volts.imag]).ravel())

    def _summary(self) -> str | bytes:
        power = np.abs(self._corrected()).astype(float) ** 2 + 1e-30
        mean, most, least = 10 * np.log10([power.mean(), power.max(), power.min()])
        return self._reply(
            np.array([1 / self.state["rate"], mean, mean, len(power), most - mean, most, least])
        )
