"""Keysight MXG and EXG vector signal generators (N5182A/B, N5172B, N5166B), and the E4438C and E8267D."""

import math

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._generator import MARK, Generator, GeneratorSettings
from drivers.instruments._memory import Catalogue
from drivers.scpi.session import Dialect, Value, queries_of
from waveforms.arrays import Complex, Real

_FULL_SCALE = 32767
_SELECTION = ":RAD:ARB:WAV?"


class MxgSettings(GeneratorSettings):
    runtime_scaling_percent: int = Field(70, ge=1, le=100)  # room for the interpolator's overshoot
    search_protection: bool | None = None  # on unless false; it works the attenuator at every burst


class KeysightMxg(Generator):
    Settings = MxgSettings
    DIALECT = Dialect(
        "a Keysight MXG, EXG, ESG or PSG vector generator",
        r"(Agilent|Keysight)[^,]*,(N51(82|72|66)[AB]|E4438C|E8267D)",
        joins_queries=True,
    )
    _output, _frequency, _clock = ":OUTP", ":FREQ", ":RAD:ARB:SCL:RATE"
    _level, _level_offset, _ceiling = ":POW", ":POW:OFFS", ":POW:USER:MAX"
    _arb_state = ":RAD:ARB:STAT"

    def __init__(self, settings: MxgSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._scaling_percent = settings.runtime_scaling_percent
        self._protects = settings.search_protection is not False
        self._reference = "RMS"
        self._selection, self._selection_tried = (), False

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

    def _catalogue(self) -> Catalogue | None:
        return Catalogue.read(self._scpi.optional(':MMEM:CAT? "WFM1:"'), f"(?:WFM1:)?FRFDM_{MARK}")

    def _deletion(self, mark: str) -> str:
        return f":MEM:DEL {_file(mark)}"

    def _upload(self, mark: str, samples: Complex, sample_rate_hz: float) -> None:
        codes = _codes(samples)
        self._stop_playing()
        self._scpi.upload(f":MMEM:DATA {_file(mark)},", codes.astype(">i2").tobytes())
        self._scpi.command(f":RAD:ARB:HEAD:RMS {_file(mark)},{_rms(codes):.8f}")

    def _select(self, mark: str, samples: Complex, sample_rate_hz: float, refusable: bool) -> None:
        scpi, rms, header = self._scpi, _rms(_codes(samples)), f":RAD:ARB:HEAD:RMS? {_file(mark)}"
        scaling, modulation = ":RAD:ARB:RSC", ":OUTP:MOD"
        queries = queries_of([self._clock, scaling, self._arb_state, modulation])
        with scpi.running(
            f":RAD:ARB:WAV {_file(mark)}", *queries, header, *self._selection, refusable=refusable
        ):
            scpi.ensure(self._clock, sample_rate_hz)  # a selection may bring settings of its own
            scpi.ensure(scaling, self._scaling_percent)
            self._start_playing()
            scpi.ensure(modulation, True)
            same = math.isclose(found := scpi.number(header), rms, rel_tol=2e-3)
            scpi.require(same, f"the waveform's header gives an RMS of {found:g}, not {rms:g}")
            if not self._selection_tried:  # only now, since with nothing selected it may give no answer
                self._selection = (_SELECTION,) if scpi.optional(_SELECTION) else ()
                self._selection_tried = True
            if self._selection:
                self._require_selected(f"FRFDM_{mark}")
        self._state["search_reference"] = self._reference
        self._state |= {"header_rms": found, "runtime_scaling_percent": self._scaling_percent}

    def _playing(self) -> dict[str, Value]:
        return {self._arb_state: True, ":OUTP:MOD": True, ":POW:ALC:SEAR:REF": self._reference}

    def _confirm_peak(self, peak_dbm: float) -> None:
        """It cannot report its peak. The header's RMS, on which the level rests, was read back."""

    def _switch_on(self) -> None:
        self._scpi.run(":OUTP 1", rf_on=True)
        self._scpi.run(":POW:ALC:SEAR ONCE", rf_on=True)


def _file(mark: str) -> str:
    return f'"WFM1:FRFDM_{mark}"'


def _codes(samples: Complex) -> Real:
    return np.asarray(np.rint(np.stack([samples.real, samples.imag], axis=1) * _FULL_SCALE))


def _rms(codes: Real) -> float:
    return math.sqrt(np.square(codes).sum(axis=1).mean()) / _FULL_SCALE
