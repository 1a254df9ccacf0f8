"""What scopes and analysers have in common: they remember the request, and restore it after a failure."""

import math
from abc import ABC, abstractmethod

from drivers.context import Context
from drivers.roles import Capture
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import ScpiSettings
from drivers.settings import ReceiverSettings


class ScpiReceiverSettings(ReceiverSettings, ScpiSettings):
    pass


class ScpiReceiver(ScpiInstrument, ABC):
    def __init__(self, settings: ScpiReceiverSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._tuning: tuple[float, float] | None = None
        self._peak_dbm = math.inf  # the widest range, until one is asked for

    @abstractmethod
    def _prepare(self) -> None:
        """Set everything that the last user may have left otherwise."""

    @abstractmethod
    def _check_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None: ...

    @abstractmethod
    def _apply_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None: ...

    @abstractmethod
    def _apply_range(self, peak_dbm: float) -> float:
        """Return the full scale in dBm."""

    @abstractmethod
    def _capture(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> Capture: ...

    def tune(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._keep_prepared(self._prepare)
        self._check_tuning(frequency_hz, sample_rate_hz)
        tuning = (frequency_hz, sample_rate_hz)
        self._keep("tuning", lambda: self._apply_tuning(*tuning), tuning)
        self._tuning = tuning

    def set_range(self, peak_dbm: float) -> float:
        if math.isnan(peak_dbm):
            raise ValueError(f"{self._name}: the expected peak is not a number")
        self._keep_prepared(self._prepare)
        # Read back even if it is the one in force, since someone may have touched the front panel.
        self._state["full_scale_dbm"] = self._apply_range(min(max(peak_dbm, -100), 100))
        self._scpi.applied[f"{self._name} range"] = self._peak_dbm = peak_dbm
        return float(self._state["full_scale_dbm"])

    def capture(self, duration_s: float) -> Capture:
        if self._tuning is None:
            raise self._scpi.error("a capture needs a carrier and a rate", "Tune it first.")
        if not 0 < duration_s < math.inf:
            raise ValueError(f"{self._name}: a capture cannot last {duration_s} s")
        self.tune(*self._tuning)
        self._keep("range", lambda: self.set_range(self._peak_dbm), self._peak_dbm)
        return self._capture(*self._tuning, duration_s)
