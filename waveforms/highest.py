"""The highest level along a noisy spectrum, without the bias of taking its highest reading.

Of N bands with one true level, each read with a relative scatter σ, the highest reading is about σ·√(2·ln N)
too high: 1.4 dB for 100 kHz bands across a millisecond of Wi-Fi. Both estimators here tend to the plain maximum
as the record grows.

``readings`` are powers, [parts of the record, bands], with ``STEPS`` bands to each measurement bandwidth.
"""

import math

import numpy as np

from waveforms.arrays import Real

STEPS = 4
LEAST_PARTS = 4
_SOFTNESS = 0.65  # in σ. Lower follows a ripple's crests more closely, and scatters more
_CAUTION = 1.5  # in σ, over what the highest of N is expected to gain by chance
_RIVALS = 5.0  # in σ: a band further under the highest is not the highest
_NARROW = 3 * STEPS
_CROSS_READ = 0.75  # the share at which the two biases cancel, on rippled spectra: see `benchmarks masks`


def scatter(readings: Real) -> float:
    """σ of the higher bands, from how each differs from one near it over the parts; 0 if that cannot be told.

    What moves all bands together, such as a rare clipped peak, favours none of them, and so is left out.
    """
    total = readings.sum(axis=0)
    readings = readings[readings.any(axis=1)][:, total >= total.max() / 4]
    apart = min(2 * STEPS, readings.shape[1] - 1)
    if len(readings) < LEAST_PARTS or apart < STEPS:
        return 0.0
    shares = readings / readings.sum(axis=0)
    variances = (shares[:, apart:] - shares[:, :-apart]).var(axis=0, ddof=1)
    return math.sqrt(len(readings) * float(np.median(variances)) / 2)


def crest(readings: Real) -> Real:
    """[parts], summing to the level of a broad top: flat, domed or rippled.

    Each part is read at the bands that the *other* parts find highest, so no band is picked for its own noise.
    """
    return _cross_read(readings, scatter(readings))


def _cross_read(readings: Real, sigma: float) -> Real:
    total = readings.sum(axis=0)
    if not sigma:
        return np.asarray(readings[:, np.argmax(total)])
    others = np.log(np.maximum(total - readings, 1e-300))
    weights = np.exp((others - others.max(axis=1, keepdims=True)) / (_SOFTNESS * sigma))
    return np.asarray((weights * readings).sum(axis=1) / weights.sum(axis=1))


def summit(readings: Real) -> slice:
    """The neighbouring bands whose mean is the highest level, be that a spur, a corner or a plateau.

    Of all runs of bands, it is the one with the highest lower confidence bound. So a run is narrow only where
    its bands stand out from the rest by more than chance.
    """
    total, sigma = readings.sum(axis=0), scatter(readings)
    contenders = np.count_nonzero(total >= total.max() * math.exp(-_RIVALS * sigma))
    sums = np.concatenate([[0.0], np.cumsum(total / total.max())])
    runs = []
    for width in (1, *(3 * 2**k for k in range(len(total).bit_length()))):
        if width > len(total):
            break
        means = (sums[width:] - sums[:-width]) / width
        first = int(np.argmax(means))
        # Bands share their noise where they overlap, and a little further through the window's main lobe.
        error = sigma / math.sqrt(max(1, (width + 2) / (STEPS + 1)))
        chance = math.sqrt(2 * math.log(1 + contenders / (width + 1)))
        runs.append((math.log(means[first]) - (chance + _CAUTION) * error, first, first + width))
    return slice(*max(runs)[1:])


def level(readings: Real, run: slice) -> Real:
    """[parts], summing to the level of the ``summit``.

    A narrow run may be the luckiest of a ripple's many crests, and so reads high. Reading each part where the others
    peak errs the other way, so the two are mixed. A spur has no rivals, and both give it in full.
    """
    own = np.asarray(readings[:, run].mean(axis=1))
    if run.stop - run.start >= _NARROW:
        return own
    total, sigma = readings.sum(axis=0), scatter(readings)
    least = total.max() * math.exp(-_RIVALS * sigma)
    crossed = _cross_read(readings[:, total >= least], sigma)
    if crossed.sum() < least:  # brief emissions, of which the other parts know nothing
        return own
    return np.asarray(own + _CROSS_READ * (crossed - own))
