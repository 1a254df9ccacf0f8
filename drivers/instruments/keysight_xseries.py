"""Keysight X-series analysers (CXA, EXA, MXA, PXA, UXA), in the IQ Analyzer's waveform measurement."""

import math

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._analyser import USABLE_FRACTION, Analyser, AnalyserSettings
from drivers.roles import Capture
from drivers.scpi.session import Dialect, queries_of
from waveforms.arrays import Complex

_OVERLOADS = 0b11_0000
_MIXER_DBM = -10  # the highest peak after the attenuator, a little under the converter's full scale
_MOST_ATTENUATION_DB = 40  # which puts the full scale at the input's rating
_SPARE_SAMPLES = 4  # the length is set as a time, and rounded
_LOOK_SAMPLES = 1000
_LATCHED, _PRESENT = "STAT:QUES:INT:EVEN?", "STAT:QUES:INT:COND?"


class XSeriesSettings(AnalyserSettings):
    min_attenuation_db: int = Field(6, ge=0, le=_MOST_ATTENUATION_DB)


class KeysightXSeries(Analyser):
    Settings = XSeriesSettings
    DIALECT = Dialect(
        "a Keysight X-series analyser", r"(Agilent|Keysight)[^,]*,N90[0-4]\d[AB]", joins_queries=True
    )
    RATE, BANDWIDTH = "WAV:SRAT", "WAV:DIF:BAND"

    def __init__(self, settings: XSeriesSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._min_attenuation_db = settings.min_attenuation_db
        self._max_samples -= _SPARE_SAMPLES + 1

    def _prepare(self) -> None:
        self._scpi.run("INST:SEL BASIC;:CONF:WAV;:INIT:CONT 0")
        self._scpi.configure(
            {
                "TRIG:WAV:SOUR": "IMM",
                "WAV:AVER": False,
                "WAV:DIF:FILT:TYPE": "FLAT",  # the Gaussian one would lower the adjacent channels
                "CORR:SA:GAIN": 0,
                "FORM:DATA": "REAL,32",
                "FORM:BORD": "SWAP",
            }
        )

    def _takes_a_rate(self) -> bool:
        """Some units do not. They are given a bandwidth, and choose a rate for it."""
        if self.RATE not in self._limits:
            self._limits[self.RATE] = self._scpi.optional(f"{self.RATE}?") is not None
        return bool(self._limits[self.RATE])

    def _check_rate(self, sample_rate_hz: float) -> None:
        if self._takes_a_rate():
            super()._check_rate(sample_rate_hz)

    def _set_rate(self, sample_rate_hz: float) -> float:
        scpi = self._scpi
        if self._takes_a_rate() and scpi.offer(self.RATE, sample_rate_hz, exact=False):
            return self._require_near(scpi.number(f"{self.RATE}?"), sample_rate_hz)
        widest_hz = scpi.optional_number(f"{self.BANDWIDTH}? MAX") or math.inf
        scpi.set(self.BANDWIDTH, min(USABLE_FRACTION * sample_rate_hz, widest_hz))
        self._set_time(_LOOK_SAMPLES / sample_rate_hz)
        scpi.run("INIT:IMM")
        interval_s = self._summary()[0]
        if not 1e-11 < interval_s < 1:
            raise scpi.nonsense("FETC:WAV1?", f"a sample interval of {interval_s:g} s")
        return 1 / interval_s

    def _set_time(self, time_s: float) -> None:
        command = f"WAV:SWE:TIME {time_s:.12g}"
        self._keep("length", lambda: self._scpi.run(command, rf_on=True), (time_s, self._tuning))

    def _summary(self) -> tuple[float, float, float]:
        """The last capture's sample interval in seconds, mean power in dBm, and count of samples."""
        summary = self._scpi.download("FETC:WAV1?", None)
        if len(summary) < 16:
            raise self._scpi.nonsense("FETC:WAV1?", summary.hex())
        interval_s, mean_dbm, _, taken = np.frombuffer(summary, "<f4", 4).tolist()
        return interval_s, mean_dbm, taken

    def _apply_range(self, peak_dbm: float) -> float:
        needed_db = min(max(peak_dbm - _MIXER_DBM, self._min_attenuation_db), _MOST_ATTENUATION_DB)
        asked_db = 2 * math.ceil(needed_db / 2)
        found_db = self._scpi.set_if_changed("POW:RF:ATT", asked_db)
        if found_db < asked_db:  # without the fine attenuator the steps are 10 dB
            asked_db = 10 * math.ceil(needed_db / 10)
            found_db = self._scpi.set_if_changed("POW:RF:ATT", asked_db)
        if not asked_db <= found_db < asked_db + 10:
            raise self._scpi.error(f"its attenuation is {found_db:g} dB, not {asked_db} dB")
        self._state["attenuation_db"] = found_db
        return found_db + _MIXER_DBM

    def _capture(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> Capture:
        scpi, rate_hz = self._scpi, float(self._state["sample_rate_hz"])
        count = self._count(rate_hz, duration_s)
        self._set_time((count + _SPARE_SAMPLES) / rate_hz)
        # Someone may have touched the front panel since they were set.
        settings = {"FREQ:CENT": self._state["frequency_hz"], "POW:RF:ATT": self._state["attenuation_db"]}
        with scpi.together(*queries_of(settings), _LATCHED):
            scpi.verify(settings)
            scpi.number(_LATCHED)  # reading clears it
        with scpi.running("INIT:IMM", _LATCHED, _PRESENT, duration_s=duration_s):
            status = int(scpi.number(_LATCHED)) | int(scpi.number(_PRESENT))
        interval_s, mean_dbm, taken = self._summary()
        if not (count <= taken <= 2 * count + 1000 and math.isclose(interval_s * rate_hz, 1, rel_tol=1e-5)):
            raise scpi.error(
                f"it took {taken:g} samples {interval_s:g} s apart, not {count} at {rate_hz:g} S/s"
            )
        volts = self._download_volts("FETC:WAV0?", int(taken))
        samples = volts[:count] * self._root_mw_per_volt(volts, mean_dbm)
        return Capture(samples, rate_hz, float(self._state["usable_bandwidth_hz"]), bool(status & _OVERLOADS))

    def _root_mw_per_volt(self, volts: Complex, mean_dbm: float) -> float:
        """Peak or RMS volts, which differ by 3 dB: the analyser's own mean power says which."""
        square_db = 10 * math.log10(float(np.mean(np.abs(volts) ** 2, dtype=float)) + 1e-30)
        for kind, mw_per_square_volt in (("peak", 10), ("rms", 20)):
            if abs(square_db + 10 * math.log10(mw_per_square_volt) - mean_dbm) < 0.2:
                self._state["volts"] = kind
                return math.sqrt(mw_per_square_volt)
        raise self._scpi.error(f"its samples do not come to the {mean_dbm:.2f} dBm that it reports")
