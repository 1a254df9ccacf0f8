"""A stand-in for the ``SoapySDR`` module, whose radios listen to the simulated bench with each module's habits."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from drivers.context import Context
from drivers.simulation.impairments import quantise
from drivers.simulation.world import World
from drivers.soapy.receiver import SoapyReceiverSettings
from drivers.usrp.families import parse_address
from waveforms.arrays import Complex

Fault = Literal["overflow", "gap", "silence", "corruption", "error"]
_MTU = 4096
_FIRST_STRETCH = 1 << 16
_CODES = {-1: "TIMEOUT", -2: "STREAM_ERROR", -3: "CORRUPTION", -4: "OVERFLOW"}
_LOSSES: dict[Fault, int] = {"overflow": -4, "corruption": -3, "gap": 0}  # what comes in a transfer's place
_HACKRF_FILTERS_MHZ = (1.75, 2.5, 3.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 15, 20, 24, 28)


@dataclass(frozen=True)
class Range:
    low: float
    high: float

    def minimum(self) -> float:
        return self.low

    def maximum(self) -> float:
        return self.high


@dataclass(frozen=True)
class Result:
    ret: int
    flags: int = 0
    timeNs: int = 0


@dataclass(frozen=True)
class _Radio:
    driver_key: str
    hardware_key: str
    carriers_hz: Range
    rates_hz: Range
    gains_db: Range
    antennas: tuple[str, ...]
    bits: int = 12
    timed: bool = False


_RADIOS = {
    "plutosdr": _Radio(
        "PlutoSDR", "ADALM-PLUTO", Range(70e6, 6e9), Range(65105, 10e6), Range(0, 73), ("A_BALANCED",)
    ),
    "lime": _Radio(
        "FX3",
        "LimeSDR-USB",
        Range(30e6, 3.8e9),
        Range(1e5, 61.44e6),
        Range(-12, 61),
        ("LNAL", "LNAH", "LNAW"),
        timed=True,
    ),
    "bladerf": _Radio(
        "bladeRF", "bladerf2", Range(70e6, 6e9), Range(521e3, 61.44e6), Range(-15, 60), ("RX",), timed=True
    ),
    "hackrf": _Radio(
        "HackRF", "HackRF One", Range(0, 7.25e9), Range(1e6, 20e6), Range(0, 116), ("TX/RX",), bits=8
    ),
}


class StandIn:
    """Goes in ``Context.soapy``. The address is ``driver=stand-in,like=`` and the name of a real module."""

    SOAPY_SDR_RX, SOAPY_SDR_CF32, SOAPY_SDR_HAS_TIME = 1, "CF32", 4
    SOAPY_SDR_TIMEOUT, SOAPY_SDR_OVERFLOW = -1, -4

    def __init__(self, world: World, full_scale_dbm: float = 0.0) -> None:
        self.world, self.full_scale_dbm = world, full_scale_dbm
        self.calibrations: list[bool] = []  # whether RF was on, each time that a LimeSDR calibrated itself
        self._faults: dict[str, float] = {}

    def getAPIVersion(self) -> str:
        return "stand-in"

    def errToStr(self, code: int) -> str:
        return _CODES[code]

    def Device(self, arguments: dict[str, str]) -> "_Device":
        if (
            arguments.get("driver") != "stand-in"
            or (like := arguments.get("like", "plutosdr")) not in _RADIOS
        ):
            raise RuntimeError("SoapySDR::Device::make() no match")
        return _Device(self, like)

    def inject(self, fault: Fault, times: float = 1) -> None:
        """The next captures meet this fault (``math.inf`` for all of them)."""
        if fault not in get_args(Fault):
            raise ValueError(f"no fault is called {fault!r}. There are: {', '.join(get_args(Fault))}")
        self._faults[fault] = times

    def strikes(self, fault: Fault) -> bool:
        self._faults[fault] = (times := self._faults.get(fault, 0)) - 1
        return times > 0


class _Device:
    """Its methods are SoapySDR's. Those of a channel take a direction and a number first."""

    def __init__(self, soapy: StandIn, like: str) -> None:
        self._soapy, self._like, self._radio = soapy, like, _RADIOS[like]
        self._stages = {"AMP": 14.0, "LNA": 16.0, "VGA": 16.0}
        self._agc = like in ("plutosdr", "bladerf")
        self._values: dict[str, Any] = {
            "Antenna": self._radio.antennas[0],
            "Frequency": 915e6,
            "SampleRate": 10e6,
            "Bandwidth": 18e6,
            "DCOffsetMode": True,
            "Gain": 40.0,
        }
        self._queue: deque[Complex | int] = deque()  # transfers on their way to the host, and error codes
        self._buffer = self._position = 0
        self._open = self._active = self._fresh = self._uncalibrated = False

    def __getattr__(self, name: str) -> Any:
        """The settings that are just kept."""
        if name[:3] not in ("get", "set") or name[3:] not in self._values:
            raise AttributeError(f"the stand-in's Device has no {name}")
        if name.startswith("get"):
            return lambda direction, channel: self._values[name[3:]]
        self._uncalibrated = True
        return lambda direction, channel, value: self._values.update({name[3:]: value})

    def close(self) -> None:
        self._open = self._active = False

    def getDriverKey(self) -> str:
        return self._radio.driver_key

    def getHardwareKey(self) -> str:
        return f"{self._radio.hardware_key} stand-in"

    def getHardwareInfo(self) -> dict[str, str]:
        return {"serial": "A"}

    def getNumChannels(self, direction: int) -> int:
        return 1

    def listAntennas(self, *_: int) -> tuple[str, ...]:
        return self._radio.antennas

    def hasDCOffsetMode(self, *_: int) -> bool:
        return self._like == "lime"

    def hasGainMode(self, *_: int) -> bool:
        return self._like in ("plutosdr", "bladerf")

    def setGainMode(self, direction: int, channel: int, automatic: bool) -> None:
        self._agc = automatic

    def getGainMode(self, *_: int) -> bool:
        return self._agc and self._like != "plutosdr"

    def getFrequencyRange(self, *_: object) -> list[Range]:
        return [self._radio.carriers_hz]

    def getSampleRateRange(self, *_: int) -> list[Range]:
        return [self._radio.rates_hz]

    def getBandwidthRange(self, *_: int) -> list[Range]:
        if self._like == "hackrf":
            return [Range(1e6 * mhz, 1e6 * mhz) for mhz in _HACKRF_FILTERS_MHZ]
        return [Range(0.2e6, 10e6) if self._like == "plutosdr" else Range(1.5e6, 56e6)]

    def getGainRange(self, *_: int) -> Range:
        return self._radio.gains_db

    def setGain(self, direction: int, channel: int, *stage_and_db: Any) -> None:
        *stage, gain_db = stage_and_db
        if self._like == "hackrf":
            self._stages |= {stage[0]: gain_db} if stage else {"AMP": 0, "LNA": gain_db, "VGA": 0}
        elif not self._agc and not (
            self._like == "plutosdr" and gain_db > 62 and self._values["Frequency"] > 4e9
        ):
            self._values["Gain"] = gain_db

    def getGain(self, direction: int, channel: int, stage: str | None = None) -> float:
        if self._like == "hackrf":
            return self._stages[stage] if stage else sum(self._stages.values())
        return float(self._values["Gain"])

    def _true_gain_db(self) -> float:
        if self._like == "hackrf":
            return self._stages["AMP"] + self._stages["LNA"] // 8 * 8 + self._stages["VGA"] // 2 * 2
        return float(self._values["Gain"])

    def setupStream(
        self, direction: int, format: str, channels: list[int], arguments: dict[str, str]
    ) -> object:
        if self._open:
            raise RuntimeError("RX stream already opened")
        self._open = self._uncalibrated = True
        self._buffer = int(arguments.get("bufflen", _FIRST_STRETCH))
        self._queue.clear()
        return self

    def closeStream(self, stream: object) -> None:
        self._open = self._active = False

    def getStreamMTU(self, stream: object) -> int:
        return _MTU

    def activateStream(self, stream: object) -> int:
        if self._soapy.strikes("error"):
            raise RuntimeError("the radio does not answer")
        if self._like == "lime" and self._uncalibrated:
            self._soapy.calibrations.append(self._soapy.world.rf_on)
        if self._like in ("plutosdr", "lime"):
            self._queue.clear()  # the others still hold what they had
        if self._like == "hackrf":  # and its own memory holds the end of the last stream
            self._queue.append(np.full(_MTU // 2, 0.99, np.complex64))
        self._active, self._fresh, self._uncalibrated = not self._soapy.strikes("silence"), True, False
        return 0

    def deactivateStream(self, stream: object) -> int:
        self._active = False
        return 0

    def _listen(self, count: int) -> None:
        """The world gives one unbroken stretch at a time, from any place in the loop."""
        soapy, values, bits = self._soapy, self._values, self._radio.bits
        top_dbm = soapy.full_scale_dbm - self._true_gain_db()
        samples = soapy.world.receive(values["Frequency"], values["SampleRate"], count, top_dbm)[0]
        dither = soapy.world.rng().standard_normal(2 * count, np.float32).view(np.complex64)
        samples = quantise(samples * 10 ** (-top_dbm / 20) + dither * (0.4 / 2**bits), 1.0, bits)
        transfers: list[Complex | int] = [samples[at : at + _MTU] for at in range(0, count, _MTU)]
        middle = len(transfers) // 2
        if self._like != "plutosdr":  # which loses samples only between its buffers
            for fault, code in _LOSSES.items():
                if soapy.strikes(fault):
                    transfers[middle] = code
        self._queue += transfers

    def readStream(self, stream: object, buffers: list[Complex], count: int, timeoutUs: int = 0) -> Result:
        (room,) = buffers
        if room.dtype != np.complex64 or not room.flags.c_contiguous or count > len(room):
            raise RuntimeError("stand-in: SoapySDR would write past this buffer")
        if not self._active:
            return Result(-1)
        if not self._queue:
            if not self._fresh and self._like != "plutosdr":
                self._queue.append(-4)
            # All that the caller has room for, since a second stretch would not follow on from the first.
            whole = len(room if room.base is None else room.base)
            self._listen(self._buffer if self._like == "plutosdr" else _MTU * math.ceil(whole / _MTU + 1))
            self._fresh = False
        transfer = self._queue.popleft()
        if isinstance(transfer, int):
            self._position += _MTU
            return Result(transfer)
        count = min(count, len(transfer))
        room[:count] = transfer[:count]
        if count < len(transfer):
            self._queue.appendleft(transfer[count:])
        at_ns, self._position = (
            round(1e9 * self._position / self._values["SampleRate"]),
            self._position + count,
        )
        return Result(count, StandIn.SOAPY_SDR_HAS_TIME, at_ns) if self._radio.timed else Result(count)


def attach(settings: Any, world: World, context: Context) -> SoapyReceiverSettings:
    """For --mock: put a stand-in into the context, and return the settings that lead to it."""
    context.soapy = StandIn(world, settings.full_scale_dbm)
    like = parse_address(settings.address).get("driver", "").lower()
    address = f"driver=stand-in,like={like if like in _RADIOS else 'plutosdr'}"
    attached: SoapyReceiverSettings = settings.model_copy(update={"address": address})
    return attached
