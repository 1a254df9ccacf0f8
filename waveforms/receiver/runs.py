"""Find the stretch of a capture in which the signal runs unbroken."""

import numpy as np

from waveforms.arrays import Real

_SLIP_SCATTERS = 8.0
_LEAST_SLIP = 0.01  # symbols; one sample of a signal that is oversampled 64 times is more


def best_run(votes: Real) -> slice:
    """The consecutive votes with the largest sum, and of those the shortest."""
    total = np.concatenate([[0], np.cumsum(votes)])
    stop = int(np.argmax(total - np.minimum.accumulate(total)))
    return slice(stop - int(np.argmin(total[: stop + 1][::-1])), stop)


def _median(values: Real) -> float:
    """For a few hundred values, several times quicker than numpy's."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def between_slips(delays_symbols: Real) -> slice:
    """The longest run of evenly spaced blocks whose delay makes no lasting jump, as when samples are dropped."""
    count = len(delays_symbols)
    if count < 12:
        return slice(0, count)
    steps = delays_symbols[2:] - delays_symbols[:-2]  # over two blocks, since a slip falls inside one
    usual = _median(steps)
    scatter = 1.48 * _median(np.abs(steps - usual))
    level = delays_symbols - usual / 2 * np.arange(count)
    # A median of five keeps a jump, and passes over a block that a peak has distorted.
    level = np.sort(level.take(np.arange(count)[:, None] + np.arange(-2, 3), mode="clip"))[:, 2]
    slips = 1 + np.flatnonzero(np.abs(level[2:] - level[:-2]) > max(_SLIP_SCATTERS * scatter, _LEAST_SLIP))
    edges = np.concatenate([[-1], slips, [count]])
    longest = int(np.argmax(np.diff(edges)))
    return slice(int(edges[longest]) + 1, int(edges[longest + 1]))
