"""What oscilloscopes have in common: planning a real RF record, and turning it into complex baseband."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from captures.downconvert import FILTER_SPAN, FLAT_FRACTION, MAX_DECIMATION, downconvert, widest_rate_hz
from drivers.context import Context
from drivers.instruments._receiver import ScpiReceiver, ScpiReceiverSettings
from drivers.roles import Capture, UnsupportedError
from waveforms.arrays import Integers

_VOLTS_PER_ROOT_MW = math.sqrt(2 * 50 * 1e-3)  # a carrier's peak volts across 50 Ω
_FINEST_V, _COARSEST_V = 0.005, 1.0  # a division; finer ones limit the bandwidth on some models
_FEWEST_POINTS = 1000
_FOLLOWS_THE_RATE = 0.3  # a bandwidth over this share of the rate is taken to be set by it


class ScopeSettings(ScpiReceiverSettings):
    channel: int = Field(1, ge=1, le=8)
    sample_rate_hz: float | None = Field(None, gt=0)  # of the real record; else chosen from the carrier
    if_hz: float | None = Field(None, gt=0)  # where an external mixer puts the carrier
    if_inverted: bool = False  # that mixer's LO is above the carrier
    keep_rf_record: bool = False
    bandwidth_hz: float | None = Field(None, gt=0)  # else the scope is asked
    max_points: int = Field(100_000_000, ge=_FEWEST_POINTS, le=499_999_999)


@dataclass(frozen=True)
class Record:
    codes: Integers
    sample_rate_hz: float
    volts_per_code: float
    zero_v: float  # of code 0
    clipped: bool


class Scope(ScpiReceiver):
    RATES_HZ: ClassVar[tuple[float, ...]]  # worth asking for, in rising order
    DIVISIONS: ClassVar[int] = 8

    def __init__(self, settings: ScopeSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._settings = settings
        self._timebase = (0.0, 0)  # the rate and points in force
        self._bandwidths_hz: dict[float, float] = {}  # in force, by rate
        self._past_bandwidth: set[float] = set()  # band edges that bandwidth_hz lets through
        self._too_slow: dict[float, float] = {}  # by band edge, the fastest rate whose bandwidth fell short

    @abstractmethod
    def _bandwidth_hz(self) -> float: ...

    def _bandwidth_in_force_hz(self) -> float:
        """At the rate just set. Some scopes narrow their filter as they slow down."""
        return math.inf

    @abstractmethod
    def _top_rate_hz(self) -> float: ...

    @abstractmethod
    def _set_timebase(self, rate_hz: float, duration_s: float) -> tuple[float, int]:
        """Ask for this record, and return the rate and the points that the scope will really take."""

    @abstractmethod
    def _set_scale(self, division_v: float) -> float:
        """Return the volts a division as read back."""

    @abstractmethod
    def _acquire(self, duration_s: float) -> Record: ...

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        # Memory and rate depend on options and on the channels in use, so the record is tried out.
        self._keep_prepared(self._prepare)
        self._check_tuning(frequency_hz, sample_rate_hz)
        self._plan(frequency_hz, sample_rate_hz, duration_s)

    def _check_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        carrier_hz = self._settings.if_hz or frequency_hz
        edge_hz = _edge_hz(carrier_hz, sample_rate_hz)
        advice = "Use a lower carrier, or a mixer and if_hz."
        bandwidth_hz = self._settings.bandwidth_hz or self._bandwidth_hz()
        self._require("a band edge", edge_hz / 1e6, 0, bandwidth_hz / 1e6, "MHz", advice)
        self._choose_rate(carrier_hz, sample_rate_hz)

    def _apply_tuning(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._state["frequency_hz"] = frequency_hz  # the tuning is all in the down-conversion

    def _choose_rate(self, carrier_hz: float, output_hz: float) -> float:
        """The lowest rate that holds the band, if possible one that folds no low harmonic into it."""
        top_hz, fixed_hz = self._top_rate_hz(), self._settings.sample_rate_hz
        if fixed_hz:
            self._require("a sample rate", fixed_hz / 1e9, 0, top_hz / 1e9, "GS/s", "Lower sample_rate_hz.")
        offered = [fixed_hz] if fixed_hz else [*(rate for rate in self.RATES_HZ if rate < top_hz), top_hz]
        rates = [rate for rate in offered if _holds(rate, carrier_hz, output_hz)]
        if not rates:
            raise UnsupportedError(
                f"{self._name}: at {offered[-1] / 1e9:g} GS/s the {self._model} cannot give a band of "
                f"{output_hz / 1e6:g} MHz around {carrier_hz / 1e6:g} MHz. Change the carrier or the rate."
            )

        slowest_hz = self._too_slow.get(_edge_hz(carrier_hz, output_hz), 0.0)
        rates = [rate for rate in rates if rate > slowest_hz] or rates[-1:]

        def is_clean(rate_hz: float) -> bool:
            folded = (abs(math.remainder(order * carrier_hz, rate_hz)) for order in (2, 3))
            return all(abs(alias_hz - carrier_hz) > output_hz / 2 for alias_hz in folded)

        return next(filter(is_clean, rates), rates[0])

    @property
    def _in_force_hz(self) -> float:
        return self._bandwidths_hz[self._timebase[0]]

    def _plan(self, frequency_hz: float, output_hz: float, duration_s: float) -> None:
        """Set up the record, at a faster rate for as long as that widens a bandwidth that is too narrow."""
        carrier_hz = self._settings.if_hz or frequency_hz
        edge_hz, before_hz = _edge_hz(carrier_hz, output_hz), 0.0
        while True:
            asked_hz = self._choose_rate(carrier_hz, output_hz)
            self._set_record(asked_hz, carrier_hz, output_hz, duration_s)
            if edge_hz <= self._in_force_hz or edge_hz in self._past_bandwidth:
                return
            if self._in_force_hz <= before_hz:
                break
            self._too_slow[edge_hz], before_hz = max(asked_hz, self._timebase[0]), self._in_force_hz
        # The user's own figure stands against the scope's rating, but not against a filter that follows the rate.
        if self._settings.bandwidth_hz and self._in_force_hz < _FOLLOWS_THE_RATE * self._timebase[0]:
            self._past_bandwidth.add(edge_hz)
            return
        raise UnsupportedError(
            f"{self._name}: at {self._timebase[0] / 1e9:g} GS/s the {self._model}'s bandwidth is "
            f"{self._in_force_hz / 1e6:g} MHz, under the band edge of {edge_hz / 1e6:g} MHz. "
            "Use a lower carrier, or a higher sample_rate_hz."
        )

    def _set_record(self, asked_hz: float, carrier_hz: float, output_hz: float, duration_s: float) -> None:
        span_s = max(duration_s + (FILTER_SPAN + 2) / output_hz, _FEWEST_POINTS / asked_hz)
        advice = "Use fewer blocks or a shorter symbol."

        def apply() -> None:
            self._timebase = self._set_timebase(asked_hz, span_s)
            if self._timebase[0] not in self._bandwidths_hz:
                self._bandwidths_hz[self._timebase[0]] = self._bandwidth_in_force_hz()

        def require_room(points: int) -> None:
            if points > self._settings.max_points:
                raise UnsupportedError(
                    f"{self._name}: a record of {points} points is over max_points. {advice}"
                )

        require_room(math.ceil(span_s * asked_hz))
        self._keep("timebase", apply, (asked_hz, span_s))
        rate_hz, points = self._timebase
        require_room(points)
        if points + 1 < span_s * rate_hz or not _holds(rate_hz, carrier_hz, output_hz):
            raise UnsupportedError(
                f"{self._name}: asked for a record of {span_s * 1e3:.4g} ms at {asked_hz / 1e9:g} GS/s, the "
                f"{self._model} offers {points / rate_hz * 1e3:.4g} ms at {rate_hz / 1e9:g} GS/s. {advice}"
            )

    def _apply_range(self, peak_dbm: float) -> float:
        needed_v = 10 ** (peak_dbm / 20) * _VOLTS_PER_ROOT_MW / (self.DIVISIONS / 2)
        needed_v = min(max(needed_v, _FINEST_V), _COARSEST_V)
        step_v = 10.0 ** (math.floor(math.log10(needed_v)) - 1)  # two digits, which every model takes
        asked_v = math.ceil(needed_v / step_v - 1e-9) * step_v
        self._state["division_v"] = found_v = self._set_scale(asked_v)
        if not 0.99 * asked_v <= found_v <= 2.5 * asked_v:
            raise self._scpi.error(f"its scale is {found_v:g} V a division, not {asked_v:g}")
        return 20 * math.log10(found_v * self.DIVISIONS / 2 / _VOLTS_PER_ROOT_MW)

    def _capture(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> Capture:
        settings = self._settings
        self._plan(frequency_hz, sample_rate_hz, duration_s)
        record = self._acquire(self._timebase[1] / self._timebase[0])
        try:
            carrier_hz = settings.if_hz or frequency_hz
            samples, rate_hz = downconvert(record.codes, record.sample_rate_hz, carrier_hz, sample_rate_hz)
        except ValueError as error:
            raise self._scpi.error("its record is not the one that was set up", str(error)) from error
        if len(samples) < duration_s * rate_hz:
            raise self._scpi.error(f"its record covers {len(samples) / rate_hz:g} s, not {duration_s:g} s")
        samples = samples[: math.ceil(duration_s * rate_hz)] * (record.volts_per_code / _VOLTS_PER_ROOT_MW)
        # Converters reach a little past the screen, by an amount that differs; off the screen is overrange.
        ends_v = [
            int(code) * record.volts_per_code + record.zero_v
            for code in (record.codes.min(), record.codes.max())
        ]
        off_screen = max(map(abs, ends_v)) > float(self._state["division_v"]) * self.DIVISIONS / 2
        self._state |= {
            "sample_rate_hz": rate_hz,
            "rf_sample_rate_hz": record.sample_rate_hz,
            "points": len(record.codes),
        }
        keep = settings.keep_rf_record
        return Capture(
            np.conj(samples) if settings.if_inverted else samples,
            rate_hz,
            FLAT_FRACTION * sample_rate_hz,
            record.clipped or off_screen,
            record.codes.astype(np.float32) * record.volts_per_code + record.zero_v if keep else None,
            record.sample_rate_hz if keep else None,
        )

    def _require_sane(self, points: float, interval_s: float, volts_per_code: float) -> None:
        """Stop a damaged description of the record from setting the size of the transfer."""
        if not (0 < points <= self._settings.max_points and 0 < interval_s < 1 and 0 < volts_per_code < 1):
            raise self._scpi.error(
                f"it describes {points:g} points, {interval_s:g} s apart, at {volts_per_code:g} V a code"
            )


def _edge_hz(carrier_hz: float, output_hz: float) -> float:
    return carrier_hz + FLAT_FRACTION * output_hz / 2


def _holds(rate_hz: float, carrier_hz: float, output_hz: float) -> bool:
    if not (0 < carrier_hz < rate_hz / 2 and output_hz > 0 and rate_hz / output_hz <= MAX_DECIMATION):
        return False
    return widest_rate_hz(rate_hz, carrier_hz) >= output_hz
