"""What a plan will cost in time and in disk, before it runs and while it does."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from testbed.config.axes import Condition, Setting, by_curve, carrier_and_bias
from testbed.config.bench import Bias
from testbed.config.plan import Plan
from testbed.live.bias import REFRESH_S
from testbed.live.preflight import Preflight


@dataclass(frozen=True)
class Delays:
    message_s: float
    upload_s: float
    upload_s_per_mb: float
    select_s: float
    range_s: float
    sensor_s: float


# Typical of LAN instruments, and not measured on any.
ASSUMED = Delays(message_s=0.005, upload_s=2.0, upload_s_per_mb=1.0, select_s=0.3, range_s=0.1, sensor_s=0.8)
_MESSAGES_A_BURST = 30
_OPENING_S = 2.5  # and closing
_CAPTURES_A_CURVE, _CAPTURES_A_REPEAT, _CAPTURES_A_SERVO = 4, 2, 4
_USUAL_PROBES, _MOST_PROBES = 3, 6  # for each visit to a carrier and bias
_TRUSTED_S = 10.0  # until about this much has been timed, the assumed delays count for more


def expected_captures(curve: Setting) -> int:
    """Of a curve whose levels the run chooses."""
    return _CAPTURES_A_REPEAT if curve.repeat else _CAPTURES_A_CURVE


def expected_points(plan: Plan) -> list[Setting]:
    """The sweep's own, and as many as a search usually takes."""
    if plan.sweep.chooses_levels:
        return [curve for curve in plan.curves() for _ in range(expected_captures(curve))]
    settings = plan.settings()
    searched = by_curve(settings).values() if plan.limits.search else []
    return settings + [own[0] for own in searched] * _CAPTURES_A_CURVE


def _bias_s(bias: Bias | None) -> float:
    if bias is None:
        return 0.0
    hold_s = max(bias.settle_s, REFRESH_S) if bias.settle_s else 0.0
    gate_steps = 0.0
    if bias.pinch_off_v is not None and bias.max_gate_v is not None:  # the device is taken to open half way
        gate_steps = (bias.max_gate_v - bias.pinch_off_v) / bias.gate_step_v / 2
    return 2.5 + (math.ceil(bias.drain_v / bias.drain_step_v) + 1.5 * gate_steps) * (hold_s + 0.1)


def _costs_s(flight: Preflight, settings: Sequence[Setting]) -> list[float]:
    """Of each point, with the uploads, the bias and the probes that it is the first to need."""
    bench, plan = flight.setup.bench, flight.setup.require_plan()
    streams = bench.source.STOPS_WITH_PROCESS  # a radio is sent its samples as it plays them
    probe_s = _MESSAGES_A_BURST * ASSUMED.message_s + ASSUMED.range_s
    probe_s += ASSUMED.sensor_s if bench.power_meter and flight.chain.meter_path else 0.0
    per_level = _CAPTURES_A_SERVO if plan.sweep.swept == "output" else 1
    costs_s, uploaded = [], set[tuple[str, str]]()
    place: Condition | None = None
    for setting in settings:
        playable = flight.playables[key := (setting.waveform, setting.modulation)]
        burst_s = probe_s + plan.capture.settle_s + playable.capture_s(plan.capture.averages)
        select_s = 0.0 if streams else ASSUMED.select_s
        upload_s = (
            0.0 if streams else ASSUMED.upload_s + ASSUMED.upload_s_per_mb * 4e-6 * len(playable.samples)
        )
        cost_s = select_s + per_level * burst_s + (0.0 if key in uploaded else upload_s)
        if setting.predistorted:  # the rounds of learning, the plain one before them, and the result
            cost_s += (plan.predistortion.iterations + 2) * (upload_s + select_s + burst_s)
        if (now := carrier_and_bias(setting)) != place:
            same_bias = place is not None and now._replace(frequency_hz=place.frequency_hz) == place
            cost_s += _USUAL_PROBES * probe_s + (0.0 if same_bias and not streams else _bias_s(bench.bias))
        costs_s.append(cost_s)
        uploaded.add(key)
        place = now
    return costs_s


@dataclass(frozen=True)
class Estimate:
    points: int
    duration_s: float  # on real instruments, with the ``ASSUMED`` delays
    log_bytes: int
    free_bytes: int  # the final merge copies the log


def estimate(flight: Preflight, done: int = 0) -> Estimate:
    """Of the whole plan, but ``free_bytes`` leaves out ``done`` points that are on disk already."""
    plan, playables = flight.setup.require_plan(), flight.playables.values()
    settings, sweep = expected_points(plan), plan.sweep
    played = sum(len(each.samples) for each in playables) / len(playables)
    captured = sum(each.capture_s(plan.capture.averages) * each.sample_rate_hz for each in playables)
    captured /= len(playables)
    predistorted = sum(sweep.predistortion) / len(sweep.predistortion)
    point_bytes = 8 * (captured + 20_000 + predistorted * (played + 5000)) + 30_000
    places = len(set(map(carrier_and_bias, settings)))
    look = max(signal.likeness.look_s * signal.sample_rate_hz for signal in flight.signals.values())
    probe_bytes = (places * sweep.repeats if places > 1 else 1) * (8 * min(look, captured) + 30_000)
    frame_bytes = 12 * played * len(playables)
    log_bytes = point_bytes * max(len(settings), done) + _USUAL_PROBES * probe_bytes + frame_bytes
    free_bytes = 2 * (log_bytes + (_MOST_PROBES - _USUAL_PROBES) * probe_bytes)
    free_bytes -= point_bytes * done + frame_bytes if done else 0
    return Estimate(
        len(settings), _OPENING_S + sum(_costs_s(flight, settings)), int(log_bytes), int(free_bytes)
    )


class Countdown:
    """The time left: what the points to come should cost, at the pace that those so far have shown."""

    def __init__(self, flight: Preflight, done: int) -> None:
        settings = expected_points(flight.setup.require_plan())
        settings = settings[min(done, len(settings) - 1) :]
        self._real = flight.mode == "hardware"
        # Emulators take no time of their own, so there every point costs alike.
        costs_s = _costs_s(flight, settings) if self._real else [1.0] * len(settings)
        self._sums_s, self._last_s = [0.0, *accumulate(costs_s)], sum(costs_s[1:]) / max(len(costs_s) - 1, 1)
        self._taken, self._timed_from_s = 0, 0.0

    def count(self) -> None:
        """A point has been taken. The first is not timed, since its bias and probes say little of the rest."""
        self._taken += 1
        if self._taken == 1:
            self._timed_from_s = time.monotonic()

    def _up_to_s(self, points: int) -> float:
        listed = len(self._sums_s) - 1
        return self._sums_s[min(points, listed)] + max(points - listed, 0) * self._last_s

    def left_s(self, points_left: int) -> float | None:
        modelled_s = self._up_to_s(max(self._taken, 1)) - self._up_to_s(1)
        timed_s = time.monotonic() - self._timed_from_s if modelled_s else 0.0
        if not (self._real or modelled_s):
            return None
        trusted_s = _TRUSTED_S if self._real else 0.0
        pace = (timed_s + trusted_s) / (modelled_s + trusted_s)
        return pace * (self._up_to_s(self._taken + points_left) - self._up_to_s(self._taken))
