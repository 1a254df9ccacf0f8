"""Keysight Infiniium oscilloscopes (9000, 90000, S, V, Z, EXR, MXR and UXR series)."""

import math
import re

import numpy as np

from drivers.instruments._keysight_scope import KeysightScope
from drivers.instruments._scope import Record
from drivers.roles import UnsupportedError
from drivers.scpi.session import Dialect

_HOLE = 31232  # in equivalent time. In real time it is also where an overdriven converter may stop
_NEAR_EDGE = 24000  # the screen ends at about 30000
_LOWEST, _HIGHEST = -32736, 30720  # codes above these are reserved
_NARROW = 0.1  # of the rate: a bandwidth under this may be a filter that was left on


class KeysightInfiniium(KeysightScope):
    DIALECT = Dialect(
        "a Keysight Infiniium",
        r"(Agilent|Keysight)[^,]*,((DSO|MSO|DSA)-?([SVZ]\d|X?9\d{3})|[EMU]XR\d)",
        error_query=":SYST:ERR? STR",
    )
    RATES_HZ = tuple(1e9 * rate for rate in (0.1, 0.25, 0.5, 1, 1.25, 2, 2.5, 4, 5, 10, 20, 40, 80, 160))

    def _prepare(self) -> None:
        channel = f":CHAN{self._settings.channel}"
        self._scpi.configure(
            {
                ":SYST:HEAD": False,
                ":SYST:LONG": False,
                f"{channel}:DISP": True,
                f"{channel}:PROB": 1,
                f"{channel}:INP": "DC50",
                f"{channel}:OFFS": 0,
                ":ACQ:MODE": "RTIM",
                ":ACQ:AVER": False,
                ":ACQ:INT": False,
                ":TRIG:SWE": "AUTO",
                ":WAV:SOUR": f"CHAN{self._settings.channel}",
                ":WAV:VIEW": "ALL",
                ":WAV:FORM": "WORD",
                ":WAV:BYT": "LSBF",
                ":WAV:STR": False,
            }
        )
        self._scpi.offer(":ACQ:BAND", "AUTO", exact=False)

    def _most(self, header: str) -> float:
        """Infinite where older software does not say. What the scope then takes is read back."""
        query = f"{header}:TESTLIMITS?"
        if query not in self._limits:
            reply = self._scpi.optional(query) or ""
            match = re.search(r"<numeric>[^:]+:(\d+\.?\d*(E[+-]?\d+)?)", reply, re.IGNORECASE)
            self._limits[query] = float(match[1]) if match else math.inf
        return self._limits[query]

    def _bandwidth_hz(self) -> float:
        return self._most(":ACQ:BAND")

    def _bandwidth_in_force_hz(self) -> float:
        if (found_hz := self._read_bandwidth_hz()) < _NARROW * self._timebase[0]:
            self._scpi.offer(
                ":ACQ:BAND", "AUTO", exact=False
            )  # which has no read-back, so may have been lost
            return self._read_bandwidth_hz()
        return found_hz

    def _read_bandwidth_hz(self) -> float:
        reply = self._scpi.optional(":ACQ:BAND?") or ""
        if re.fullmatch(r"\+?\d+\.?\d*(E[+-]?\d+)?", reply, re.IGNORECASE):
            return float(reply)
        if math.isinf(rated_hz := self._settings.bandwidth_hz or self._bandwidth_hz()):
            raise UnsupportedError(
                f"{self._name}: the {self._model} does not give its bandwidth. Set bandwidth_hz."
            )
        return rated_hz

    def _top_rate_hz(self) -> float:
        top_hz = self._most(":ACQ:SRAT")
        return top_hz if math.isfinite(top_hz) else max(self.RATES_HZ[-1], self._settings.sample_rate_hz or 0)

    def _set_timebase(self, rate_hz: float, duration_s: float) -> tuple[float, int]:
        rate_hz = self._scpi.set(":ACQ:SRAT", rate_hz)  # it takes the next faster one that it has
        points = min(math.ceil(duration_s * rate_hz), self._most(":ACQ:POIN"))
        self._scpi.set(":TIM:RANG", duration_s)  # a wider screen would make it slow down
        points = self._scpi.set(":ACQ:POIN", points)
        return self._scpi.number(":ACQ:SRAT?"), int(points)

    def _acquire(self, duration_s: float) -> Record:
        # :DIG would block the scope until a device clear, which a raw socket does not have.
        self._scpi.query(":STOP;*OPC?")
        self._scpi.number(":ADER?")  # reading clears it
        self._scpi.wait(":SING;:ADER?", ":ADER?", bool, duration_s)
        self._scpi.query("*OPC?", duration_s)
        preamble = self._preamble(word_format=2, plain_type=1)
        codes = np.frombuffer(self._scpi.download(":WAV:DATA?", 2 * preamble.points), "<i2")
        if (marked := codes == _HOLE).any():
            rest = codes[~marked]
            if rest.size and rest.min() > -_NEAR_EDGE and rest.max() < _NEAR_EDGE:
                raise self._scpi.error(
                    "its record has holes"
                )  # since nothing else comes near the screen's edge
        clipped = bool(codes.min() <= _LOWEST or codes.max() >= _HIGHEST)
        return Record(codes, preamble.sample_rate_hz, preamble.volts_per_code, preamble.zero_v, clipped)
