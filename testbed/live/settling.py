"""Waiting for a supply, which acts late, rises slowly into a capacitor, and shows what was true a moment ago.

Times are the sums of the pauses asked for, so they hold on a virtual clock too. More than that passes in truth.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

Wait = Callable[[float], None]
_POLL_S = 0.05
LAG_S = (
    1.5  # the most, of a supply and its meter together: one that has come no nearer by then is not going to
)
_MISSED_S = 3 * _POLL_S  # of a meter's period, while its change is noticed and the next step is sent
_LONGEST_S = 20.0
_NEARER_V = 0.02
_UNSTEADY_S = 5.0


@dataclass(frozen=True)
class Arrival:
    arrived: bool
    voltage_v: float
    took_s: float


def await_voltage(measure: Callable[[], float], wanted_v: float, within_v: float, wait: Wait) -> Arrival:
    """Until the reading is near enough, or has stopped coming nearer."""
    took_s = nearer_s = 0.0
    least_v = math.inf
    while not (off_v := abs((found_v := measure()) - wanted_v)) <= within_v:
        if off_v < least_v - min(_NEARER_V, within_v / 2):
            least_v, nearer_s = off_v, took_s
        if took_s - nearer_s >= LAG_S or took_s >= _LONGEST_S:
            return Arrival(False, found_v, took_s)
        wait(_POLL_S)
        took_s += _POLL_S
    return Arrival(True, found_v, took_s)


def time_meter(
    measure: Callable[[], float], step: Callable[[], object], wanted_v: float, within_v: float, wait: Wait
) -> Arrival:
    """Call this the moment that a reading has changed. A ``step`` made then shows only after a whole period of
    the meter, where one made at any other time shows after what is left of it."""
    step()
    arrival = await_voltage(measure, wanted_v, within_v, wait)
    return replace(arrival, took_s=arrival.took_s + _MISSED_S) if arrival.took_s else arrival


def dwell(measure: Callable[[], float], duration_s: float, wait: Wait) -> None:
    """Wait out a delay that ``await_voltage`` has timed. Its readings took time too, so as many are made here."""
    polls = math.ceil(duration_s / _POLL_S - 1e-6)
    for _ in range(polls):
        wait(duration_s / polls)
        measure()


def steady(
    measure: Callable[[], float], within: float, hold_s: float, wait: Wait, alarm: float = math.inf
) -> float:
    """The reading once it has kept ``within`` a band for ``hold_s``, or at once if it passes ``alarm``.

    Of one that never comes to rest, as on a noisy meter, it is the highest of late.
    """
    readings = deque([measure()], maxlen=3)
    waited_s = 0.0
    while hold_s and readings[-1] <= alarm:
        if len(readings) == 3 and max(readings) - min(readings) <= within:
            break
        if waited_s >= _UNSTEADY_S + hold_s:
            return max(readings)
        wait(hold_s / 2)
        waited_s += hold_s / 2
        readings.append(measure())
    return readings[-1]
