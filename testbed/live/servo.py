"""Bring the output power to a target from below."""

from collections.abc import Callable
from dataclasses import dataclass

TOLERANCE_DB = 0.04
MAX_CAPTURES = 8
START_BELOW_DB = 5.0  # room for an amplifier or a source that gives more than declared


@dataclass(frozen=True)
class Landing:
    input_dbm: float
    reached: bool
    captures: int


def servo(
    measure: Callable[[float], float | None], target_dbm: float, start_dbm: float, highest_dbm: float
) -> Landing:
    """``measure`` gives the output for an input, or None when it cannot; its last call is the result.

    Secant steps fall short on a compressing curve, which is the safe side. An expanding one, as a Doherty's is
    in part, would be overshot, so long steps aim a little short.
    """
    input_dbm, slope, previous = min(start_dbm, highest_dbm), 1.05, None
    for count in range(1, MAX_CAPTURES + 1):
        output_dbm = measure(input_dbm)
        if output_dbm is None:
            break
        if abs(short_db := target_dbm - output_dbm) <= TOLERANCE_DB:
            return Landing(input_dbm, True, count)
        if previous and abs(input_dbm - previous[0]) > 0.03:
            slope = (output_dbm - previous[1]) / (input_dbm - previous[0])
        if count == MAX_CAPTURES or slope < 0.05 or (short_db > 0 and input_dbm >= highest_dbm):
            break
        previous = input_dbm, output_dbm
        aim_db = short_db - 0.08 * max(short_db - 1, 0)
        input_dbm = min(input_dbm + min(aim_db / min(slope, 1.5), 6.0), highest_dbm)
    return Landing(input_dbm, False, count)
