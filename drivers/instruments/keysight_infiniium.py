"""Keysight Infiniium oscilloscopes (9000, 90000, S, V, Z, EXR, MXR and UXR series)."""

import math
import re

import numpy as np

from drivers.instruments._keysight_scope import KeysightScope
from drivers.instruments._scope import Record
from drivers.scpi.session import Dialect

_HOLE = 31232
_LOWEST, _HIGHEST = -32736, 30720  # codes above these are reserved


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
        self._scpi.run(":ACQ:BAND AUTO")

    def _most(self, header: str) -> float:
        query = f"{header}:TESTLIMITS?"
        if query not in self._limits:
            reply = self._scpi.query(query)
            if not (match := re.search(r"<numeric>[^:]+:(\d+\.?\d*(E[+-]?\d+)?)", reply, re.IGNORECASE)):
                raise self._scpi.nonsense(query, reply)
            self._limits[query] = float(match[1])
        return self._limits[query]

    def _bandwidth_hz(self) -> float:
        return self._most(":ACQ:BAND")

    def _top_rate_hz(self) -> float:
        return self._most(":ACQ:SRAT")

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
        if (codes == _HOLE).any():
            raise self._scpi.error("its record has holes")
        clipped = bool(codes.min() <= _LOWEST or codes.max() >= _HIGHEST)
        return Record(codes, preamble.sample_rate_hz, preamble.volts_per_code, preamble.zero_v, clipped)
