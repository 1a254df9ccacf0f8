"""The third study: PAPR against inter-carrier interference in the paper's doubly dispersive channel.

As in the paper's theorem, a block is N samples and the channel acts on it circularly. ICI is the power that
reaches a symbol from the others, over the mean received power.
"""

import math
from typing import Any

import numpy as np

from testbed.paper.setting import CURVES, OVERSAMPLING, SAMPLE_INTERVAL_S, SUBCARRIERS
from waveforms.arrays import Complex, Real
from waveforms.channels import doubly_dispersive_channel
from waveforms.constellations import random_symbols
from waveforms.dfrft import PAPER_GRID, chirps, eigen_dfrft, idfrft, theta
from waveforms.search.reference import block_papr_db, oversample, unit_power

TIME_CHIRPS = np.linspace(-2e-3, 2e-3, 81)  # cot α·Ts², in radians
EIGEN_ANGLES = np.linspace(0, np.pi, 361)[1:-1]
_IDENTITY = np.eye(SUBCARRIERS, dtype=np.complex128)
_MOST_BLOCKS = 2000


def study(blocks: int, seed: int) -> dict[str, Any]:
    """One Gaussian block at every angle, the mean over blocks, and the mean against each form's angle."""
    channel = _channel_matrix()
    ofdm = np.fft.ifft(_IDENTITY, norm="ortho")
    leak = _leak(channel, ofdm)

    def ici(subcarriers: Complex) -> Real:
        power: Real = np.mean(np.abs(subcarriers @ leak) ** 2, axis=-1)
        return power

    def mean_db(transform: Complex) -> float:
        return float(_db(np.sum(np.abs(_leak(channel, transform)) ** 2) / SUBCARRIERS))

    symbols = unit_power(random_symbols("gaussian", (min(blocks, _MOST_BLOCKS), SUBCARRIERS), seed))
    every_angle = symbols[0] * chirps(np.arange(PAPER_GRID), SUBCARRIERS)
    scheme = CURVES["da-frfdm"]
    chosen = scheme.encode(symbols).side_info
    plain, turned = ici(symbols), ici(scheme.precode(symbols, chosen))
    relative = turned / turned.mean() - plain / plain.mean()
    alphas = [math.atan2(1, rate / SAMPLE_INTERVAL_S**2) for rate in TIME_CHIRPS]
    sampling = [idfrft(_IDENTITY, alpha, SAMPLE_INTERVAL_S) for alpha in alphas]
    thetas = [np.exp(1j * theta(SUBCARRIERS, alpha, SAMPLE_INTERVAL_S)) for alpha in alphas]
    return {
        "block": {
            "papr_db": block_papr_db(oversample(every_angle, OVERSAMPLING)).tolist(),
            "ici_db": _db(ici(every_angle)).tolist(),
            "algorithm_1_m": int(chosen[0]),
        },
        "blocks": len(symbols),
        "ofdm_ici_db": float(_db(plain.mean())),
        "da_frfdm_ici_db": float(_db(turned.mean())),
        "difference_error_db": float(10 / np.log(10) * relative.std(ddof=1) / np.sqrt(len(symbols))),
        "expected_ofdm_ici_db": mean_db(ofdm),
        "time_chirp_rad": TIME_CHIRPS.tolist(),
        "with_theta_ici_db": [mean_db(x * turn) for x, turn in zip(sampling, thetas, strict=True)],
        "without_theta_ici_db": [mean_db(x) for x in sampling],
        "eigen_alpha_rad": EIGEN_ANGLES.tolist(),
        "eigen_ici_db": [mean_db(eigen_dfrft(_IDENTITY, -alpha)) for alpha in EIGEN_ANGLES],
    }


def _channel_matrix() -> Complex:
    """H such that a row of samples x arrives as x @ H, at the same mean power."""
    channel = doubly_dispersive_channel()
    times_s = np.arange(SUBCARRIERS) * SAMPLE_INTERVAL_S
    matrix = np.zeros_like(_IDENTITY)
    for gain, delay_s, doppler_hz in zip(channel.gains, channel.delays_s, channel.dopplers_hz, strict=True):
        delayed = np.roll(_IDENTITY, round(delay_s / SAMPLE_INTERVAL_S), axis=1)
        matrix += gain * delayed * np.exp(2j * np.pi * doppler_hz * times_s)
    return matrix


def _leak(channel: Complex, transform: Complex) -> Complex:
    """What each symbol leaves on the others, when row k of the unitary ``transform`` is its waveform."""
    coupling: Complex = transform @ channel @ transform.conj().T
    np.fill_diagonal(coupling, 0)
    return coupling


def _db(power: Real) -> Real:
    decibels: Real = 10 * np.log10(power)
    return decibels
