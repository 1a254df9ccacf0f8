"""What signal analysers in IQ mode have in common."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._receiver import ScpiReceiver, ScpiReceiverSettings
from waveforms.arrays import Complex

_USABLE_FRACTION = 0.8


class AnalyserSettings(ScpiReceiverSettings):
    max_samples: int = Field(4_000_000, ge=1000, le=100_000_000)


class Analyser(ScpiReceiver):
    RATE: ClassVar[str]  # headers
    BANDWIDTH: ClassVar[str]

    def __init__(self, settings: AnalyserSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._max_samples = settings.max_samples

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        self._keep("prepared", self._prepare)  # the limits are those of the IQ mode
        self._check_tuning(frequency_hz, sample_rate_hz)
        self._count(sample_rate_hz, duration_s)

    def _check_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._require_hz("a carrier", frequency_hz, "FREQ:CENT")
        self._require_hz("a sample rate", sample_rate_hz, self.RATE)

    def _count(self, sample_rate_hz: float, duration_s: float) -> int:
        count = math.ceil(duration_s * sample_rate_hz)
        advice = "Use fewer blocks, or raise max_samples if it has the memory."
        self._require("a record", count, 1, self._max_samples, "samples", advice)
        return count

    def _apply_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        centre_hz = self._scpi.set("FREQ:CENT", frequency_hz)
        rate_hz = self._scpi.set(self.RATE, sample_rate_hz)
        if abs(centre_hz - frequency_hz) > 1 or not math.isclose(rate_hz, sample_rate_hz, rel_tol=0.01):
            raise self._scpi.error(
                f"it took {centre_hz:.12g} Hz at {rate_hz:g} S/s "
                f"for {frequency_hz:.12g} Hz at {sample_rate_hz:g} S/s"
            )
        usable_hz = min(self._scpi.number(f"{self.BANDWIDTH}?"), _USABLE_FRACTION * rate_hz)
        self._state |= {
            "frequency_hz": centre_hz,
            "sample_rate_hz": rate_hz,
            "usable_bandwidth_hz": usable_hz,
        }

    def _download_volts(self, query: str, count: int) -> Complex:
        volts = np.frombuffer(self._scpi.download(query, 8 * count), "<c8")
        if not (np.abs(volts) < 1e3).all():
            raise self._scpi.error(f"{query} gave samples that cannot be volts")
        return volts
