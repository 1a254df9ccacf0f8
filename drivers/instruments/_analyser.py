"""What signal analysers in IQ mode have in common."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._receiver import ScpiReceiver, ScpiReceiverSettings
from waveforms.arrays import Complex

USABLE_FRACTION = 0.8


class AnalyserSettings(ScpiReceiverSettings):
    max_samples: int = Field(4_000_000, ge=1000, le=100_000_000)


class Analyser(ScpiReceiver):
    RATE: ClassVar[str]  # headers
    BANDWIDTH: ClassVar[str]

    def __init__(self, settings: AnalyserSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._max_samples = settings.max_samples

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        self._keep_prepared(self._prepare)  # the limits are those of the IQ mode
        self._check_tuning(frequency_hz, sample_rate_hz)
        # Only tuning shows which commands, rates and bandwidth this unit has.
        tuning = (frequency_hz, sample_rate_hz)
        self._keep("tuning", lambda: self._apply_tuning(*tuning), tuning)
        self._count(float(self._state["sample_rate_hz"]), duration_s)

    def _check_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._require_hz("a carrier", frequency_hz, "FREQ:CENT")
        self._check_rate(sample_rate_hz)

    def _check_rate(self, sample_rate_hz: float) -> None:
        self._require_hz("a sample rate", sample_rate_hz, self.RATE)

    def _set_rate(self, sample_rate_hz: float) -> float:
        """Return the rate that captures will have."""
        return self._require_near(self._scpi.set(self.RATE, sample_rate_hz), sample_rate_hz)

    def _require_near(self, rate_hz: float, asked_hz: float) -> float:
        near = math.isclose(rate_hz, asked_hz, rel_tol=0.01)
        self._scpi.require(near, f"it took {rate_hz:g} S/s for {asked_hz:g} S/s")
        return rate_hz

    def _count(self, sample_rate_hz: float, duration_s: float) -> int:
        count = math.ceil(duration_s * sample_rate_hz)
        advice = "Use fewer blocks, or raise max_samples if it has the memory."
        self._require("a record", count, 1, self._max_samples, "samples", advice)
        return count

    def _apply_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        centre_hz = self._scpi.set("FREQ:CENT", frequency_hz)
        near = abs(centre_hz - frequency_hz) <= 1
        self._scpi.require(near, f"it took {centre_hz:.12g} Hz for {frequency_hz:.12g} Hz")
        rate_hz = self._set_rate(sample_rate_hz)
        usable_hz = min(self._scpi.number(f"{self.BANDWIDTH}?"), USABLE_FRACTION * rate_hz)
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
