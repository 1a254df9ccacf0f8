"""What vector signal generators have in common: the order of steps that keeps the output safe."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError, UnsupportedError
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import ScpiSettings, Value
from drivers.settings import SourceSettings
from waveforms.arrays import Complex

_FEWEST_SAMPLES = 512


class GeneratorSettings(SourceSettings, ScpiSettings):
    max_samples: int = Field(32_000_000, ge=_FEWEST_SAMPLES, le=200_000_000)  # the smallest memory option


class Generator(ScpiInstrument, ABC):
    # Each driver's headers.
    _output: str
    _frequency: str
    _level: str
    _level_offset: str
    _ceiling: str
    _clock: str

    def __init__(self, settings: GeneratorSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._max_samples = settings.max_samples
        self._crest_db: float | None = None  # of the waveform, once it is loaded
        self._level_dbm: float | None = None
        self._used = False

    @abstractmethod
    def _prepare(self) -> None:
        """With RF off, clear whatever the last user left that would change the signal."""

    @abstractmethod
    def _upload(self, samples: Complex, sample_rate_hz: float) -> None:
        """Leave these samples, whose peak magnitude is 1, playing with RF off."""

    @abstractmethod
    def _playing(self) -> dict[str, Value]:
        """The settings without which RF on would give something other than the waveform."""

    @abstractmethod
    def _confirm_peak(self, peak_dbm: float) -> None:
        """Check the level just set against what else the generator can tell."""

    @abstractmethod
    def _switch_on(self) -> None: ...

    def check(self, frequency_hz: float, sample_rate_hz: float, samples: int, peak_dbm: float) -> None:
        self._check_signal(frequency_hz, sample_rate_hz, samples)
        self._require("a peak", peak_dbm, *self._level_range_dbm(), "dBm")
        self._require_under_ceiling(peak_dbm)

    def _ceiling_under_dbm(self, peak_dbm: float) -> float | None:
        """The generator's own level limit, if it is in force and under this peak."""
        ceiling_dbm = self._scpi.number(f"{self._ceiling}?")
        return ceiling_dbm if ceiling_dbm < peak_dbm else None

    def _use_dbm(self) -> None:
        self._scpi.configure({"UNIT:POW": "DBM"})

    def _require_under_ceiling(self, peak_dbm: float) -> None:
        """The generator's own limit is someone's protection, and holds the output down without showing."""
        if (ceiling_dbm := self._ceiling_under_dbm(peak_dbm)) is not None:
            raise UnsupportedError(
                f"{self._name}: a peak of {peak_dbm:.1f} dBm is over the level limit set on the generator, "
                f"{ceiling_dbm:g} dBm. Lower the level, or raise that limit on the generator."
            )

    def _check_signal(self, frequency_hz: float, sample_rate_hz: float, samples: int) -> None:
        self._require_hz("a carrier", frequency_hz, self._frequency, self._limit(f"{self._frequency}:OFFS?"))
        self._require_hz("a sample rate", sample_rate_hz, self._clock)
        advice = "Use fewer blocks, or raise max_samples if it has more memory."
        self._require("a waveform", samples * _repeats(samples), 1, self._max_samples, "samples", advice)

    def _level_range_dbm(self) -> tuple[float, float]:
        self._keep("unit", self._use_dbm)
        offset_db = self._limit(f"{self._level_offset}?")
        low, high = (self._limit(f"{self._level}? {end}") - offset_db for end in ("MIN", "MAX"))
        return low, high

    def load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        self.rf_off()
        magnitudes = np.abs(samples).astype(float)
        if magnitudes.ndim != 1 or not 0 < (peak := magnitudes.max(initial=0)) < math.inf:
            raise ValueError(f"{self._name}: a waveform is one row of finite samples, not all zero")
        self._check_signal(frequency_hz, sample_rate_hz, len(samples))
        self._crest_db = self._level_dbm = None
        self._state, self._used = {}, True
        self._keep("prepared", self._start_afresh)
        self._park()  # the old level under a new crest factor could be out of range
        self._scpi.configure({self._frequency: round(frequency_hz, 2)})
        period = np.tile(np.asarray(samples, np.complex128) / peak, _repeats(len(samples)))
        self._upload(period, sample_rate_hz)
        self._crest_db = -10 * math.log10(np.mean((magnitudes / peak) ** 2))
        self._state |= {
            "frequency_hz": round(frequency_hz, 2),
            "sample_rate_hz": sample_rate_hz,
            "samples": len(period),
        }

    def _start_afresh(self) -> None:
        self._limits.clear()  # they were read through the offsets that go now
        self._prepare()
        self._scpi.verify({self._output: False})

    def _park(self) -> None:
        self._scpi.configure({self._level: self._level_range_dbm()[0]})

    def set_level(self, level_dbm: float) -> float:
        if self._crest_db is None:
            raise self._scpi.error("a level needs a waveform", "Load one first.")
        low, high = self._level_range_dbm()
        self._require("a level", level_dbm, low, high - self._crest_db, "dBm")
        self._level_dbm = None
        level_dbm = math.floor(level_dbm * 100 + 1e-6) / 100  # its resolution, never rounding up
        peak_dbm = level_dbm + self._crest_db
        self._require_under_ceiling(peak_dbm)
        self._scpi.configure({self._level: level_dbm})
        self._confirm_peak(peak_dbm)
        self._state["level_dbm"] = self._level_dbm = level_dbm
        return level_dbm

    def rf_on(self) -> None:
        if self._level_dbm is None:
            raise self._scpi.error("RF on needs a waveform and a level", "Set them first.")
        # Someone may have touched the front panel since they were set.
        self._scpi.verify({self._frequency: self._state["frequency_hz"]} | self._playing())
        with self._scpi.strict():
            self._scpi.verify({self._level_offset: 0, self._level: self._level_dbm})
        self._switch_on()
        self._scpi.verify({self._output: True})

    def faults(self) -> int:
        """None: the waveform plays from the generator's own memory."""
        return 0

    def rf_off(self) -> None:
        def switch_off() -> None:  # the error queue is left alone: nothing in it may get in the way
            self._scpi.write(f"{self._output} 0")
            if self._scpi.flag(f"{self._output}?"):
                raise self._scpi.error("RF is still on", "Switch it off by hand.")

        self._scpi.insist(switch_off)

    def _tidy(self) -> None:
        """Undo, with RF off, what would surprise the next user."""

    def close(self) -> None:
        try:
            if self._used and self._scpi.connected:
                with suppress(InstrumentError):  # a courtesy; the transcript shows a failure
                    self.rf_off()
                    self._tidy()
        finally:
            super().close()


def _repeats(samples: int) -> int:
    """How many periods make a long enough and even record. Padding would break the loop."""
    repeats = math.ceil(_FEWEST_SAMPLES / max(samples, 1))
    return repeats + repeats * samples % 2
