"""The sizes through which a predistorter grows, each holding all the terms of the one before."""

import numpy as np

from calibration.amplifiers import four_columns, polynomial_terms, with_conjugate_terms
from waveforms.arrays import Integers

_TAPS_A_SYMBOL = 4  # enough to shape the main and both adjacent channels


def _delays(powers: range, delays: range) -> Integers:
    return np.array([(delay, 0, power, 0) for power in powers for delay in delays])


def _crossed(order: int, taps: int, shifts: int, lead: int = 0) -> Integers:
    terms = with_conjugate_terms(polynomial_terms(0, 1, 0, order, taps, shifts), order, taps, shifts)[1:]
    return np.asarray(terms - (lead, 0, 0, 0))


def ladder(width: float) -> list[Integers]:
    """For a signal whose bandwidth is this share of the sample rate."""
    steps = [
        [_delays(range(9), range(1))],
        [_delays(range(4), range(-2, 3)), _crossed(2, 1, 1)],
        [_delays(range(5), range(-3, 7)), _crossed(3, 3, 1, lead=1)],
        [_delays(range(3), range(-6, 22)), _crossed(3, 3, 2, lead=1)],
        [_delays(range(5), range(-6, 22)), _crossed(2, 8, 2, lead=2), _crossed(4, 1, 4)],
    ]
    stride = max(int(1 / (_TAPS_A_SYMBOL * width) + 1e-9), 1)
    sizes, so_far = [], dict[tuple[int, ...], None]()
    for step in steps:
        so_far |= dict.fromkeys(tuple(term) for part in step for term in four_columns(part).tolist())
        sizes.append(np.array(list(so_far)) * (stride, stride, 1, 1))
    return sizes
