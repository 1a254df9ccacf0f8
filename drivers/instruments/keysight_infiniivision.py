"""Keysight InfiniiVision X-series oscilloscopes that have a 50 Ω input (3000, 4000 and 6000)."""

import math
import re

import numpy as np

from drivers.instruments._keysight_scope import KeysightScope, Preamble
from drivers.instruments._scope import Record
from drivers.roles import UnsupportedError
from drivers.scpi.session import Dialect

_RUNNING = 8  # in :OPER:COND?
_HOLE, _LOWEST, _HIGHEST = 0x0000, 0x0100, 0xFF00
# By the middle digits of the model: a 3054T has 500 MHz. A 6000 has at least 1 GHz.
_BANDWIDTHS_HZ = {"01": 100e6, "02": 200e6, "03": 350e6, "05": 500e6, "10": 1e9, "15": 1.5e9, "00": 1e9}


class KeysightInfiniiVision(KeysightScope):
    DIALECT = Dialect(
        "a Keysight InfiniiVision 3000, 4000 or 6000 X", r"(Agilent|Keysight)[^,]*,[DM]SO-?X ?[346]\d{3}"
    )
    RATES_HZ = (156.25e6, 312.5e6, 625e6, 1.25e9, 2.5e9, 5e9, 10e9)

    def _prepare(self) -> None:
        channel = f":CHAN{self._settings.channel}"
        self._scpi.configure(
            {
                f"{channel}:DISP": True,
                f"{channel}:PROB": 1,
                f"{channel}:COUP": "DC",
                f"{channel}:IMP": "FIFT",
                f"{channel}:BWL": False,
                f"{channel}:OFFS": 0,
                ":TIM:MODE": "MAIN",
                ":ACQ:TYPE": "NORM",
                ":ACQ:MODE": "RTIM",
                ":WAV:SOUR": f"CHAN{self._settings.channel}",
                ":WAV:FORM": "WORD",
                ":WAV:UNS": True,
                ":WAV:BYT": "MSBF",
            }
        )

    @property
    def _number(self) -> str:
        return re.sub(r"\D", "", self._model)

    def _bandwidth_hz(self) -> float:
        if self._number[1:3] not in _BANDWIDTHS_HZ:
            raise UnsupportedError(
                f"{self._name}: the {self._model}'s bandwidth is unknown. Set bandwidth_hz."
            )
        return _BANDWIDTHS_HZ[self._number[1:3]]

    def _top_rate_hz(self) -> float:
        return 20e9 if self._number.startswith("6") else 5e9

    def _set_timebase(self, rate_hz: float, duration_s: float) -> tuple[float, int]:
        """It picks the fastest rate that fits its memory, and only a real acquisition shows which."""
        step_s = 10.0 ** (math.floor(math.log10(duration_s)) - 1)
        range_s = self._scpi.set(":TIM:RANG", math.ceil(duration_s * 1.01 / step_s) * step_s)
        preamble = self._single(range_s)
        return preamble.sample_rate_hz, preamble.points

    def _single(self, duration_s: float) -> Preamble:
        # :DIG would block the scope until a device clear, and :SING does not trigger by itself.
        scpi = self._scpi
        scpi.query(":STOP;*OPC?")
        scpi.number(":AER?")  # reading clears it
        scpi.wait(":SING;:AER?", ":AER?", bool, duration_s)
        scpi.wait(":TRIG:FORC;:OPER:COND?", ":OPER:COND?", lambda bits: not bits & _RUNNING, duration_s)
        # Only a stopped scope gives its whole record. A thinned one would alias the carrier.
        scpi.run(":WAV:POIN:MODE RAW;:WAV:POIN MAX")
        return self._preamble(word_format=1, plain_type=0)

    def _acquire(self, duration_s: float) -> Record:
        preamble = self._single(duration_s)
        codes = np.frombuffer(self._scpi.download(":WAV:DATA?", 2 * preamble.points), ">u2")
        if codes.min() == _HOLE:
            raise self._scpi.error("its record has holes")
        clipped = bool(codes.min() <= _LOWEST or codes.max() >= _HIGHEST)
        return Record(codes, preamble.sample_rate_hz, preamble.volts_per_code, preamble.zero_v, clipped)
