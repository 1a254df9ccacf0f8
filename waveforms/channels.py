"""The paper's two multipath channels, as lists of paths."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Real


@dataclass(frozen=True)
class Channel:
    """y(t) = Σ gain · exp(j2π·doppler·t) · x(t − delay), with one entry of each field for each path."""

    gains: tuple[complex, ...]
    delays_s: tuple[float, ...]
    dopplers_hz: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.gains) == len(self.delays_s) == len(self.dopplers_hz):
            raise ValueError(
                "a channel needs at least one path, each with a gain, a delay and a Doppler shift"
            )
        if not np.isfinite([self.gains, self.delays_s, self.dopplers_hz]).all() or min(self.delays_s) < 0:
            raise ValueError(
                "a channel's gains, delays and Doppler shifts must be finite, and no delay negative"
            )

    def response(self, frequencies_hz: Real) -> Complex:
        """The frequency response at t = 0."""
        turns = np.multiply.outer(frequencies_hz, self.delays_s)
        response: Complex = np.exp(-2j * np.pi * turns) @ np.asarray(self.gains)
        return response


def rayleigh_channel(rng: np.random.Generator, tap_interval_s: float, paths: int = 6) -> Channel:
    """One draw of a static channel of equally strong Rayleigh taps, with unit expected power."""
    if paths < 1:
        raise ValueError(f"a channel needs at least one path, got {paths}")
    gains = rng.standard_normal((paths, 2)) @ np.array([1, 1j]) / np.sqrt(2 * paths)
    return Channel(tuple(gains.tolist()), tuple(tap_interval_s * i for i in range(paths)), (0.0,) * paths)


def doubly_dispersive_channel() -> Channel:
    """The paper's four paths of 0, −4, −5 and −8 dB, with real gains scaled to unit total power."""
    gains = 10 ** (np.array([0, -4, -5, -8]) / 20)
    return Channel(
        tuple((gains / np.linalg.norm(gains)).tolist()),
        (0.0, 10e-6, 20e-6, 40e-6),
        (500.0, 1600.0, 2200.0, 3800.0),
    )
