"""Keysight MXG and EXG vector signal generators (N5182A/B, N5172B, N5166B), and the E4438C and E8267D."""

import math
import zlib

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._generator import Generator, GeneratorSettings
from drivers.scpi.session import Dialect, Value
from waveforms.arrays import Complex

_FULL_SCALE = 32767


class MxgSettings(GeneratorSettings):
    runtime_scaling_percent: int = Field(70, ge=1, le=100)  # room for the interpolator's overshoot
    search_protection: bool | None = None  # on unless false; it works the attenuator at every burst


class KeysightMxg(Generator):
    Settings = MxgSettings
    DIALECT = Dialect(
        "a Keysight MXG, EXG, ESG or PSG vector generator",
        r"(Agilent|Keysight)[^,]*,(N51(82|72|66)[AB]|E4438C|E8267D)",
    )
    _output, _frequency, _clock = ":OUTP", ":FREQ", ":RAD:ARB:SCL:RATE"
    _level, _level_offset, _ceiling = ":POW", ":POW:OFFS", ":POW:USER:MAX"

    def __init__(self, settings: MxgSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._scaling_percent = settings.runtime_scaling_percent
        self._protects = settings.search_protection is not False
        self._file, self._reference = "", "RMS"

    def _ceiling_under_dbm(self, peak_dbm: float) -> float | None:
        ceiling_dbm = self._scpi.optional_number(f"{self._ceiling}?")
        if ceiling_dbm is None or ceiling_dbm >= peak_dbm:
            return None
        return None if self._scpi.optional(":POW:USER:ENAB?") in ("0", "+0", "OFF") else ceiling_dbm

    def _prepare(self) -> None:
        # Only a preset clears the options, the marker routing that uploads inherit, and a failed search.
        self._scpi.run("*RST")
        # The ALC would follow the envelope. Against the header's RMS, a power search puts out the set mean
        # power; against the default reference the level would be wrong by the ratio of the two.
        scpi = self._scpi
        scpi.configure({":OUTP": False, ":POW:OFFS": 0, ":FREQ:OFFS": 0})
        # An ESG or PSG may have no such reference, and then measures the modulation itself.
        self._reference = "RMS"
        if not (self._model.startswith("N51") or scpi.offer(":POW:ALC:SEAR:REF", "RMS")):
            self._reference = "MOD"
        scpi.configure({":POW:ALC:SEAR:REF": self._reference, ":POW:ALC": False, ":POW:ALC:SEAR": True})
        if self._protects:
            scpi.offer(":POW:PROT", True)

    def _upload(self, samples: Complex, sample_rate_hz: float) -> None:
        scpi = self._scpi
        codes = np.rint(np.stack([samples.real, samples.imag], axis=1) * _FULL_SCALE)
        data = codes.astype(">i2").tobytes()
        rms = math.sqrt(np.square(codes).sum(axis=1).mean()) / _FULL_SCALE
        # Named after its content, so that a lost upload cannot leave the last waveform playing.
        file = f'"WFM1:FRFDM_{zlib.crc32(data):08X}"'
        self._remove_file()
        scpi.upload(f":MMEM:DATA {file},", data)
        scpi.command(f":RAD:ARB:HEAD:RMS {file},{rms:.8f}")
        self._file = file
        scpi.run(f":RAD:ARB:WAV {file}")
        scpi.configure({self._clock: sample_rate_hz, ":RAD:ARB:RSC": self._scaling_percent})
        scpi.run(":RAD:ARB:STAT 1")
        scpi.configure({":OUTP:MOD": True})
        same = math.isclose(found := scpi.number(f":RAD:ARB:HEAD:RMS? {file}"), rms, rel_tol=2e-3)
        scpi.require(same, f"the waveform's header gives an RMS of {found:g}, not {rms:g}")
        self._state["search_reference"] = self._reference
        self._state |= {"header_rms": found, "runtime_scaling_percent": self._scaling_percent}

    def _remove_file(self) -> None:
        self._scpi.configure({":RAD:ARB:STAT": False})
        file, self._file = self._file, ""
        if file:
            self._scpi.command(f":MEM:DEL {file}")

    def _playing(self) -> dict[str, Value]:
        return {":RAD:ARB:STAT": True, ":OUTP:MOD": True, ":POW:ALC:SEAR:REF": self._reference}

    def _confirm_peak(self, peak_dbm: float) -> None:
        """It cannot report its peak. The header's RMS, on which the level rests, was read back."""

    def _switch_on(self) -> None:
        self._scpi.run(":OUTP 1", rf_on=True)
        self._scpi.run(":POW:ALC:SEAR ONCE", rf_on=True)

    def _tidy(self) -> None:
        self._remove_file()
