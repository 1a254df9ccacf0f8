"""Rohde & Schwarz FSW, FSWP, FSV3000, FSV, FPS and FPL analysers, in their IQ Analyzer."""

import math
import re

from pydantic import Field

from drivers.instruments._analyser import Analyser, AnalyserSettings
from drivers.roles import Capture
from drivers.scpi.session import Dialect, queries_of

_CHANNEL = "'frfdm'"
_ROOT_MW_PER_VOLT = math.sqrt(1000 / 50)  # its samples are RMS volts
_OVERLOADS, _INPUT_DISCONNECTED = 0b0101, 0b1000
_LOWEST_DBM, _HIGHEST_DBM = -60, 30
_REFERENCE = "DISP:WIND:TRAC:Y:RLEV"
_LATCHED, _PRESENT = "STAT:QUES:POW:EVEN?", "STAT:QUES:POW:COND?"


class FswSettings(AnalyserSettings):
    max_samples: int = Field(40_000_000, ge=1000, le=100_000_000)


class RsFsw(Analyser):
    Settings = FswSettings
    DIALECT = Dialect(
        "an R&S FSW, FSWP, FSV, FPS or FPL",
        r"Rohde ?& ?Schwarz,(FSWP?|FSVA?|FPS|FPL)-?\d",
        joins_queries=True,
    )
    RATE, BANDWIDTH = "TRAC:IQ:SRAT", "TRAC:IQ:BWID"

    def _prepare(self) -> None:
        scpi = self._scpi
        if re.match(r"FSVA?-?\d\d?(?!\d)", self._model):
            enter = "TRAC:IQ 1"  # the older FSV has no channels
        elif _CHANNEL in scpi.query("INST:LIST?").replace('"', "'"):
            enter = f"INST:SEL {_CHANNEL}"
        else:
            enter = f"INST:CRE:NEW IQ,{_CHANNEL}"
        scpi.run(f"{enter};:INIT:CONT 0")  # in continuous mode an operation never completes
        scpi.configure(
            {
                "TRIG:SOUR": "IMM",
                "SWE:COUN": 1,
                "TRAC:IQ:AVER": False,
                "SWAP": False,
                "FREQ:OFFS": 0,
                "CALC:UNIT:POW": "DBM",
                "DISP:WIND:TRAC:Y:RLEV:OFFS": 0,
                "INP:ATT:AUTO": True,
                "FORM": "REAL,32",
                "TRAC:IQ:DATA:FORM": "IQP",
            }
        )

    def _apply_range(self, peak_dbm: float) -> float:
        level_dbm = min(max(math.ceil(peak_dbm), _LOWEST_DBM), _HIGHEST_DBM)
        with self._scpi.ensuring(_REFERENCE, level_dbm, "INP:ATT?"):
            self._state["attenuation_db"] = self._scpi.number("INP:ATT?")
        return float(level_dbm)

    def _capture(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> Capture:
        scpi, rate_hz = self._scpi, float(self._state["sample_rate_hz"])
        count = self._count(rate_hz, duration_s)
        # Someone may have touched the front panel since they were set.
        settings = {"FREQ:CENT": self._state["frequency_hz"], self.RATE: rate_hz}
        settings[_REFERENCE] = self._state["full_scale_dbm"]
        with scpi.ensuring("TRAC:IQ:RLEN", count, *queries_of(settings), _LATCHED):
            scpi.verify(settings)
            scpi.number(_LATCHED)  # reading clears it
        with scpi.running("INIT:IMM", _LATCHED, _PRESENT, duration_s=duration_s):
            status = int(scpi.number(_LATCHED)) | int(scpi.number(_PRESENT))
        if status & _INPUT_DISCONNECTED:
            advice = "Add attenuation, then reconnect it from the front panel or with INP:ATT:PROT:RES."
            raise scpi.error("it has disconnected its input to protect it", advice)
        samples = self._download_volts("TRAC:IQ:DATA:MEM?", count) * _ROOT_MW_PER_VOLT
        return Capture(samples, rate_hz, float(self._state["usable_bandwidth_hz"]), bool(status & _OVERLOADS))
