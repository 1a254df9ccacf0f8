"""Which gate voltage to try next, on the way to a quiescent current."""

import math
from dataclasses import dataclass, field

_USUAL_A = 0.1  # for a smaller quiescent current the steps shrink in proportion
_COARSEST_V, _FINEST_V = 0.01, 0.001  # the steps in which supplies can be set
# A whole step is taken to add at most 1.5 times the quiescent current: 3 A/V, with the defaults. No step may
# then end over 1.9 times that current.
_A_STEP_ADDS, _CEILING = 1.5, 1.9


def _down_to(voltage_v: float, step_v: float) -> float:
    return math.floor(voltage_v / step_v + 1e-6) * step_v


@dataclass
class GateSearch:
    """Climbs from pinch-off in steps that shrink as current flows, then closes in between the last two."""

    wanted_a: float
    largest_step_v: float
    highest_v: float
    tried: dict[float, float] = field(default_factory=dict)  # drain current by gate voltage

    @property
    def tolerance_a(self) -> float:
        return max(0.05 * self.wanted_a, 0.001)

    @property
    def nearest_v(self) -> float:
        return min(self.tried, key=lambda voltage_v: abs(self.tried[voltage_v] - self.wanted_a))

    @property
    def passed(self) -> bool:
        return max(self.tried.values()) > self.wanted_a

    def next_v(self) -> float | None:
        """None when there is nothing left to try."""
        above_v = min((v for v, a in self.tried.items() if a > self.wanted_a), default=None)
        below = sorted(v for v in self.tried if above_v is None or v < above_v)
        if not below:
            return None
        if above_v is None:
            stepped_v = self._above_v(below)
            next_v = min(stepped_v, self.highest_v)
        else:
            next_v = self._between(below[-1], above_v)
        return None if round(next_v, 3) in self.tried else round(next_v, 3)

    def _above_v(self, below: list[float]) -> float:
        current_a = self.tried[below[-1]]
        step_v = self.largest_step_v * min(self.wanted_a / _USUAL_A, 1)
        step_v *= min((_CEILING - current_a / self.wanted_a) / _A_STEP_ADDS, 1)
        if len(below) > 1 and (rise_a := current_a - self.tried[below[-2]]) > 0:
            step_v = min(step_v, (self.wanted_a - current_a) / rise_a * (below[-1] - below[-2]))
        if step_v < _COARSEST_V - 1e-9:
            return below[-1] + max(_down_to(step_v, _FINEST_V), _FINEST_V)
        # Whole steps of a coarse supply, whose rounding could otherwise make one larger than was meant.
        return _down_to(below[-1] + _down_to(step_v, _COARSEST_V), _COARSEST_V)

    def _between(self, below_v: float, above_v: float) -> float:
        low_a, high_a = self.tried[below_v], self.tried[above_v]
        share = min(max((self.wanted_a - low_a) / (high_a - low_a), 0.25), 0.75)
        aim_v = below_v + share * (above_v - below_v)
        coarse_v = round(round(aim_v / _COARSEST_V) * _COARSEST_V, 3)
        return coarse_v if below_v < coarse_v < above_v else max(aim_v, below_v + _FINEST_V)
