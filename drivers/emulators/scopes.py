"""Emulated oscilloscopes: a real RF record with front-end noise, in each family's codes."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.emulators.grammar import ScpiError, Unit, is_form_of, to_number
from drivers.emulators.scpi import ScpiEmulator
from drivers.simulation.world import World
from waveforms.arrays import Integers, Real

_NOISE_FLOOR_V = 100e-6


@dataclass(frozen=True)
class _Record:
    screen: Real  # ±1 at the edges of the screen, not yet clipped
    rate_hz: float
    half_range_v: float
    offset_v: float


def _next_up(value: float, choices: list[float]) -> float:
    return next((choice for choice in choices if choice >= value * (1 - 1e-9)), choices[-1])


class _Scope(ScpiEmulator):
    NOISE: float  # RMS, as a share of the screen's height

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.triggers = True  # false for a trigger that never comes, even when forced
        self.waiting = False
        self._input = settings.channel
        self._if_hz = settings.if_hz and settings.if_hz * (-1 if settings.if_inverted else 1)
        self._record: _Record | None = None

    @abstractmethod
    def _timebase(self) -> tuple[float, int]: ...

    @abstractmethod
    def _vertical(self) -> tuple[float, float]:
        """Half the screen's height, and what the input and probe settings multiply the signal by."""

    def _bandwidth_hz(self) -> float:
        """In force. An old scope's filter follows its rate."""
        return float(min(self.state["bandwidth"], 0.4 * self.state["rate"] if self.old else math.inf))

    def _trigger(self) -> None:
        if self.waiting and self.triggers:
            self.waiting = False
            self.start(self._acquire)

    def _acquire(self) -> None:
        (rate_hz, points), (half_range_v, gain) = self._timebase(), self._vertical()
        rng = self.world.rng()
        volts = self.world.receive_rf(rate_hz, points, rng, self._if_hz) * gain - self.state["offset"]
        volts += rng.standard_normal(points, np.float32) * math.hypot(
            2 * half_range_v * self.NOISE, _NOISE_FLOOR_V
        )
        self._record = _Record(volts / half_range_v, rate_hz, half_range_v, self.state["offset"])

    def _is_stopped(self) -> bool:
        if self.waiting:
            self._polled = True
        return not self.waiting and self.is_finished()

    def _stop(self) -> None:
        self.waiting = False

    def _stored(self) -> _Record:
        if (
            self._record is None
            or not self.state["display"]
            or not self.state["source"].endswith(str(self._input))
        ):
            raise ScpiError(-230, "Data corrupt or stale; the source has no waveform")
        return self._record

    @staticmethod
    def _codes(screen: Real, top: int, step: int) -> Integers:
        """``top`` is the code at the screen's edge, and ``step`` the converter's."""
        return np.asarray(np.rint(screen * np.float32(top / step)).clip(-1e6, 1e6), np.int32) * step


class _Keysight(_Scope):
    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._channel = channel = f"CHANnel{self._input}"
        self.switch(f"{channel}:DISPlay", "display", False)
        self.number(f"{channel}:PROBe", "probe", 10.0, (1e-4, 1e3))
        self.number(f"{channel}:OFFSet", "offset", 0.3, (-4, 4))
        self.number(f"{channel}:RANGe", "range", 0.8, (0.008, 8), lambda volts: float(f"{volts:.3g}"))
        self.number("TIMebase:RANGe", "span", 1e-6, (50e-12, 200))
        other = f"CHAN{self._input % 4 + 1}"
        self.choice("WAVeform:SOURce", "source", other, "|".join(f"CHANnel{n}" for n in range(1, 5)))
        self.choice("WAVeform:FORMat", "format", "BYTE", "BYTE|WORD")
        self.on("STOP", self._stop)
        if self._input > 4:
            self.off(f"{channel}:DISPlay")

    def _preamble(self, head: str, points: int, rate_hz: float, top: int, reference: int) -> str:
        record = self._stored()
        return (
            f"{head},{points},1,{1 / rate_hz:.8E},{-points / rate_hz / 2:.8E},0,"
            f"{record.half_range_v / top:.8E},{record.offset_v:.8E},{reference}"
        )


class Infiniium(_Keysight):
    """An S-series: 4 GHz, 20 GS/s, 10 bits. The old one is a 9000 that cannot be asked for its limits."""

    PLUS = ""
    NOISE = 0.0012
    POLLS = (*ScpiEmulator.POLLS, "ADER?")
    identity = "KEYSIGHT TECHNOLOGIES,DSOS404A,MY00000000,06.74.01101 emulated"
    _RATES_HZ = tuple(1e9 * rate for rate in (0.01, 0.1, 0.2, 0.25, 0.5, 1, 1.25, 2, 2.5, 5, 10, 20))
    _MEMORY = 20_500_000

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._done = True  # from the last user's acquisition
        self.switch("SYSTem:HEADer", "header", True)
        self.switch("SYSTem:LONGform", "long", True)
        self.on("SYSTem:ERRor[:NEXT]?", self._error)
        self.choice(f"{self._channel}:INPut", "input", "DC", "DC|DC50|AC")
        self.choice("ACQuire:MODE", "mode", "PDET", "RTIMe|PDETect|HRESolution|SEGMented")
        self.switch("ACQuire:AVERage", "average", True)
        self.switch("ACQuire:INTerpolate", "interpolate", True)
        self.setting("ACQuire:BANDwidth", "bandwidth", 20e6, lambda x: 4e9 if x == "AUTO" else to_number(x))
        self.number(
            "ACQuire:SRATe[:ANALog]", "rate", 20e9, (1, 20e9), lambda x: _next_up(x, [*self._RATES_HZ])
        )
        self.number("ACQuire:POINts[:ANALog]", "points", 1000, (16, self._MEMORY), round)
        self.on("ACQuire:BANDwidth:TESTLIMITS?", lambda: "1,<numeric>2.00000E+07:4.00000E+09")
        self.on("ACQuire:SRATe:TESTLIMITS?", lambda: "1,<numeric>1.00000E+01:2.00000E+10")
        self.on("ACQuire:POINts:TESTLIMITS?", lambda: f"1,<numeric>16:{self._MEMORY}")
        self.choice("TRIGger:SWEep", "sweep", "TRIG", "AUTO|TRIGgered|SINGle")
        self.choice("WAVeform:VIEW", "view", "MAIN", "ALL|MAIN|WINDow")
        self.choice("WAVeform:BYTeorder", "order", "MSBF", "MSBFirst|LSBFirst")
        self.switch("WAVeform:STReaming", "streaming", True)
        self.on("SINGle", self._single)
        self.on("ADER?", self._read_done)
        self.on("ACQuire:BANDwidth?", self._bandwidth_hz)
        if self.old:
            self.identity = "Agilent Technologies,DSO9404A,MY00000000,03.50.0011 emulated"
            self.lack(*(f"ACQuire:{node}:TESTLIMITS" for node in ("BANDwidth", "SRATe", "POINts")))
        self.on("WAVeform:PREamble?", self._describe)
        self.on("WAVeform:DATA?", self._data)

    def _error(self, form: str = "NUMB") -> str:
        return self.next_error() if is_form_of(form, "STRing") else self.next_error().split(",")[0]

    def encode(self, unit: Unit, reply: str | bytes | float) -> bytes:
        if isinstance(reply, bytes) and self.state["streaming"]:
            return b"#0" + reply
        label = f":{unit.header[:-1]} " if self.state["header"] and unit.header[0] != "*" else ""
        return label.encode() + super().encode(unit, reply)

    def _timebase(self) -> tuple[float, int]:
        return self.state["rate"], int(self.state["points"])

    def _vertical(self) -> tuple[float, float]:
        gain = self.state["probe"] * (1 if self.state["input"] == "DC50" else 2)
        return self.state["range"] / 2, gain * (self.state["bandwidth"] > 1e9)

    def _single(self) -> None:
        self.waiting = True
        if self.state["sweep"] == "AUTO":
            self._trigger()

    def _acquire(self) -> None:
        super()._acquire()
        self._done = True

    def _read_done(self) -> str:
        if not self._is_stopped():
            return "+0"
        done, self._done = self._done, False
        return f"+{done:d}"

    def _shown(self) -> tuple[Real, float]:
        record, factor = self._stored(), 16 if self.state["interpolate"] else 1
        screen = record.screen
        if self.state["view"] != "ALL":
            screen = screen[: math.ceil(self.state["span"] * record.rate_hz)]
        return np.repeat(screen, factor) if factor > 1 else screen, record.rate_hz * factor

    def _describe(self) -> str:
        state, (screen, rate_hz) = self.state, self._shown()
        kind = 10 if state["mode"] == "PDET" else 2 if state["average"] else 6 if state["interpolate"] else 1
        form, top = (2, 30000) if state["format"] == "WORD" else (1, 117)
        tail = ',1,1E-6,0,0.8,0,"01 JAN 2026","00:00:00:00","DSOS404A:MY00000000",0,100,2,1,4E9,0'
        return self._preamble(f"{form},{kind}", len(screen), rate_hz, top, 0) + tail

    def _data(self) -> bytes:
        if self.state["format"] == "BYTE":
            return self._codes(self._shown()[0], 117, 1).clip(-128, 120).astype("i1").tobytes()
        codes = self._codes(self._shown()[0], 30000, 64).clip(-32736, 31232 if self.old else 30720)
        return bytes(codes.astype("<i2" if self.state["order"] == "LSBF" else ">i2"))


class InfiniiVision(_Keysight):
    """A 3000T: 1 GHz, 5 GS/s, 8 bits. It chooses its own rate, and a single shot waits for its trigger."""

    NOISE = 0.004
    POLLS = (*ScpiEmulator.POLLS, "OPERegister:CONDition?", "TRIGger:FORCe")
    identity = "KEYSIGHT TECHNOLOGIES,DSO-X 3104T,MY00000000,07.50.2021102830 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.memory = 2_000_000 if self.old else 4_000_000
        if self.old:
            self.identity = "AGILENT TECHNOLOGIES,DSO-X 3104A,MY00000000,02.10.2012022200 emulated"
        self._armed = True
        self.choice(f"{self._channel}:COUPling", "coupling", "AC", "AC|DC")
        self.choice(f"{self._channel}:IMPedance", "impedance", "ONEM", "ONEMeg|FIFTy")
        self.switch(f"{self._channel}:BWLimit", "limit", True)
        self.choice("TIMebase:MODE", "timebase", "WIND", "MAIN|WINDow|XY|ROLL")
        self.choice("ACQuire:TYPE", "type", "HRES", "NORMal|AVERage|HRESolution|PEAK")
        self.choice("ACQuire:MODE", "mode", "SEGM", "RTIMe|SEGMented")
        self.switch("WAVeform:UNSigned", "unsigned", False)
        self.choice("WAVeform:BYTeorder", "order", "LSBF", "MSBFirst|LSBFirst")
        self.choice("WAVeform:POINts:MODE", "points mode", "NORM", "NORMal|MAXimum|RAW")
        self.setting(
            "WAVeform:POINts", "points", 1000, lambda x: 8e6 if is_form_of(x, "MAXimum") else to_number(x)
        )
        self.on("SINGle", self._single)
        self.on("AER?", self._read_armed)
        self.on("TRIGger:FORCe", self._trigger)
        self.on("OPERegister:CONDition?", lambda: 4096 + 8 * (not self._is_stopped()))
        self.on("WAVeform:PREamble?", self._describe)
        self.on("WAVeform:DATA?", self._data)

    def changed(self, key: str) -> None:
        if key == "impedance" and self.state["impedance"] == "FIFT" and self.state["coupling"] == "AC":
            self.state["impedance"] = "ONEM"
            raise ScpiError(-221, "Settings conflict")

    def _timebase(self) -> tuple[float, int]:
        rate_hz = 5e9
        while rate_hz * self.state["span"] > self.memory:
            rate_hz /= 2
        return rate_hz, round(rate_hz * self.state["span"])

    def _vertical(self) -> tuple[float, float]:
        gain = self.state["probe"] * (1 if self.state["impedance"] == "FIFT" else 2)
        return self.state["range"] / 2, gain * (not self.state["limit"])

    def _single(self) -> None:
        self.waiting = self._armed = True

    def _read_armed(self) -> int:
        armed, self._armed = self._armed, False
        return int(armed)

    def _shown(self) -> tuple[Real, float]:
        record = self._stored()
        most = min(self.state["points"], 62_500 if self.state["points mode"] == "NORM" else math.inf)
        skip = math.ceil(len(record.screen) / most)
        return record.screen[::skip], record.rate_hz / skip

    def _describe(self) -> str:
        state, (screen, rate_hz) = self.state, self._shown()
        kind, scale = (
            ["NORM", "PEAK", "AVER", "HRES"].index(state["type"]),
            256 if state["format"] == "WORD" else 1,
        )
        head = f"+{scale > 1:d},+{kind}"
        return self._preamble(head, len(screen), rate_hz, 100 * scale, 128 * scale * state["unsigned"])

    def _data(self) -> bytes:
        codes = self._codes(self._shown()[0], 100, 1).clip(-127, 127) + 128 * self.state["unsigned"]
        if self.state["format"] == "BYTE":
            return bytes(codes.astype("u1"))
        return bytes((codes * 256).astype("<u2" if self.state["order"] == "LSBF" else ">u2"))


class Mso(_Scope):
    """A 6 Series: 4 GHz, 25 GS/s, 12 bits. It limits numbers silently, and keeps its errors behind *ESR?."""

    PLUS = ""
    NOISE = 0.001
    POLLS = (*ScpiEmulator.POLLS, "ACQuire:STATE?", "TRIGger")
    identity = "TEKTRONIX,MSO64B,C000000,CF:91.1CT FV:2.0.3.950 emulated"
    _RATES_HZ = (12.5e6, 125e6, 250e6, 312.5e6, 625e6, 1.25e9, 1.5625e9, 3.125e9, 6.25e9, 12.5e9, 25e9)

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        channel = f"CH{self._input}"
        self._readable: list[tuple[int, str]] = []
        self.off("SYSTem:ERRor[:NEXT]?")
        self.on("ALLEv?", self._all_events)
        self.switch("HEADer", "header", True)
        self.number("DESE", "event mask", 255, (0, 255), round)
        self.switch(f"DISplay:WAVEView1:{channel}:STATE", "display", False)
        self.switch("ACQuire:FASTAcq:STATE", "fast", True)
        self.number("DATa:RESample", "thinning", 2, (1, 2**31), round)
        self.on("CONFIGuration:ANALOg:BANDWidth?", lambda: 4e9)
        self.number(f"{channel}:TERmination", "termination", 1e6, (50, 1e6))
        self.choice(f"{channel}:COUPling", "coupling", "AC", "AC|DC|DCREJect")
        self.number(f"{channel}:PROBEFunc:EXTAtten", "attenuation", 10.0, (1e-10, 1e10))
        self.number(f"{channel}:OFFSet", "offset", 0.3, (-5, 5))
        self.number(f"{channel}:POSition", "position", 2.0, (-5, 5))
        self.number(f"{channel}:SCAle", "scale", 0.1, (0.001, 1), lambda volts: float(f"{volts:.3g}"))
        self.setting(
            f"{channel}:BANdwidth",
            "bandwidth",
            20e6,
            lambda x: 4e9 if is_form_of(x, "FULl") else to_number(x),
        )
        self.on(f"{channel}:BANdwidth?", self._bandwidth_hz)
        if self.old:
            self.identity = "TEKTRONIX,MSO64,C000000,CF:91.1CT FV:1.12.5.5575 emulated"
        self.on(f"{channel}:CLIPping?", lambda: bool(np.abs(self._stored().screen).max() > 1.024))
        self.switch("HORizontal:FASTframe:STATE", "frames", True)
        self.choice("HORizontal:MODE", "horizontal", "AUTO", "AUTO|MANual")
        self.number(
            "HORizontal:MODE:SAMPLERate", "rate", 25e9, (1, 25e9), lambda x: _next_up(x, [*self._RATES_HZ])
        )
        self.number("HORizontal:MODE:RECOrdlength", "points", 1250, (1000, 62_500_000), self._record_length)
        self.on("HORizontal:RECOrdlength?", lambda: int(self.state["points"]))
        self.on("ACQuire:MAXSamplerate?", lambda: 25e9)
        self.choice("ACQuire:MODe", "mode", "PEAK", "SAMple|PEAKdetect|HIRes|AVErage|ENVelope")
        self.choice("ACQuire:STOPAfter", "stop after", "RUNST", "RUNSTop|SEQuence")
        self.number("ACQuire:SEQuence:NUMSEQuence", "sequences", 4, (1, 1e4))
        self.switch("ACQuire:STATE", "running", True)
        self.on("ACQuire:STATE?", lambda: not self._is_stopped())
        self.choice("TRIGger:A:MODe", "trigger", "NORM", "AUTO|NORMal")
        self.on("TRIGger", self._force)
        self.choice(
            "DATa:SOUrce", "source", f"CH{self._input % 8 + 1}", "|".join(f"CH{n}" for n in range(1, 9))
        )
        self.choice("DATa:ENCdg", "encoding", "RIB", "RIBinary|SRIbinary")
        self.number("DATa:WIDth", "width", 1, (1, 2), round)
        self.number("DATa:STARt", "first", 101, (1, 2**31), round)
        self.number("DATa:STOP", "last", 1250, (1, 2**31), round)
        self.on("WFMOutpre:NR_Pt?", lambda: len(self._window()))
        self.on("WFMOutpre:XINcr?", lambda: 1 / self._stored().rate_hz)
        self.on(
            "WFMOutpre:YMUlt?", lambda: self._stored().half_range_v / (125 * 256 ** (self.state["width"] - 1))
        )
        self.on("WFMOutpre:YZEro?", lambda: self._stored().offset_v)
        self.on("WFMOutpre:YOFf?", lambda: 0.0)
        self.on("CURVe?", self._curve)

    def within(self, value: float, limits: tuple[float, float]) -> float:
        return min(max(value, limits[0]), limits[1])

    def read_events(self) -> int:
        events = super().read_events()
        self._readable, self.errors = self.errors, []
        return events

    def _all_events(self) -> str:
        events, self._readable = self._readable, []
        if events:
            return ",".join(f'{abs(number)},"{text}"' for number, text in events)
        if self.errors:
            return '1,"No events to report - new events pending *ESR?"'
        return '0,"No events to report - queue empty"'

    def encode(self, unit: Unit, reply: str | bytes | float) -> bytes:
        label = f":{unit.header[:-1]} " if self.state["header"] and unit.header[0] != "*" else ""
        return label.encode() + super().encode(unit, reply)

    def _record_length(self, points: float) -> float:
        return round(points) if self.state["horizontal"] == "MAN" else float(self.state["points"])

    def changed(self, key: str) -> None:
        if key == "running":
            self.waiting = self.state["running"]
            if self.state["trigger"] == "AUTO":
                self._force("FORCE")

    def _force(self, word: str) -> None:
        if not is_form_of(word, "FORCe"):
            raise ScpiError(-224, "Illegal parameter value")
        if self.state["stop after"] == "SEQ":
            self._trigger()

    def _timebase(self) -> tuple[float, int]:
        return self.state["rate"], int(self.state["points"])

    def _vertical(self) -> tuple[float, float]:
        gain = self.state["attenuation"] * (1 if self.state["termination"] == 50 else 2)
        return 5 * self.state["scale"], gain * (self.state["bandwidth"] > 1e9)

    def _window(self) -> Real:
        first, last, thinning = (int(self.state[key]) for key in ("first", "last", "thinning"))
        return self._stored().screen[first - 1 : last : thinning]

    def _curve(self) -> bytes:
        codes = self._codes(self._window(), 32000, 16).clip(-32768, 32752)
        if self.state["width"] == 1:
            return bytes((codes >> 8).astype("i1"))
        return bytes(codes.astype("<i2" if self.state["encoding"] == "SRI" else ">i2"))
