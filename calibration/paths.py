"""The cables, couplers and attenuators between an instrument and the amplifier."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calibration.touchstone import Network, parse_network
from waveforms.arrays import Complex, Real

_SMALLEST_MAGNITUDE = 1e-15  # An ideal open still has a gain in dB: -300.
_EDGE = 1e-12  # 2.4 GHz in a file and 2.4e9 in a plan may differ in the last bit.


@dataclass(frozen=True, eq=False)
class Response:
    """A network's transmission from one port to another, between 50 Ω terminations."""

    name: str
    frequencies_hz: Real
    s21: Complex

    def __post_init__(self) -> None:
        frequencies_hz = np.asarray(self.frequencies_hz)
        if frequencies_hz.ndim != 1 or not frequencies_hz.size or np.shape(self.s21) != frequencies_hz.shape:
            raise ValueError(f"{self.name} needs one S21 value for each of one or more frequencies.")
        if not (np.isfinite(frequencies_hz).all() and np.isfinite(self.s21).all()):
            raise ValueError(f"{self.name} holds a frequency or an S21 value that is not finite.")
        if frequencies_hz[0] < 0 or (np.diff(frequencies_hz) < 0).any():
            raise ValueError(f"{self.name}: the frequencies must rise, and not be negative.")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Response)
            and self.name == other.name
            and np.array_equal(self.frequencies_hz, other.frequencies_hz)
            and np.array_equal(self.s21, other.s21)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def gain_db(self, frequency_hz: ArrayLike) -> Real:
        """20·log10|S21|, interpolated in dB, in the shape of `frequency_hz`. Never extrapolates.

        Interpolating the complex values would dip between points wherever a cable turns the phase.
        """
        asked_hz = np.asarray(frequency_hz, float)
        low_hz, high_hz = self.frequencies_hz[0], self.frequencies_hz[-1]
        outside = ~((asked_hz >= low_hz * (1 - _EDGE)) & (asked_hz <= high_hz * (1 + _EDGE)))
        if outside.any():
            raise ValueError(
                f"{self.name} covers {low_hz / 1e6:.9g} to {high_hz / 1e6:.9g} MHz, not "
                f"{asked_hz[outside][0] / 1e6:.9g} MHz. Measure it over a wider range, or give a fixed loss."
            )
        known_db = 20 * np.log10(np.maximum(np.abs(self.s21), _SMALLEST_MAGNITUDE))
        return np.asarray(np.interp(asked_hz, self.frequencies_hz, known_db))


@dataclass(frozen=True)
class RfPath:
    """A fixed loss and measured two-ports in cascade. Mismatch between them is neglected."""

    loss_db: float = 0.0
    responses: tuple[Response, ...] = ()

    def __post_init__(self) -> None:
        if not math.isfinite(self.loss_db):
            raise ValueError(f"A path's loss must be a finite number of dB, not {self.loss_db}.")

    def gain_db(self, frequency_hz: ArrayLike) -> Real:
        """The gain of the whole path, negative for a loss, in the shape of `frequency_hz`."""
        total_db = np.zeros(np.shape(frequency_hz))
        total_db -= self.loss_db
        for response in self.responses:
            total_db += response.gain_db(frequency_hz)
        return total_db


def parse_touchstone(text: str, name: str, ports: Sequence[int] | None = None) -> Response:
    """The transmission from one port to another, with the rest matched. A two-port's default is S21."""
    network = parse_network(text, name)
    if network.ports == 1:
        raise ValueError(f"{name}: this is a 1-port file, which has no path through it.")
    if ports is None and network.ports > 2:
        raise ValueError(
            f"{name}: this is a {network.ports}-port file, so say which way the signal goes, from port to port: "
            f'{{ file = "{name}", ports = [1, {network.ports}] }}. `testbed info` gives the loss of each way.'
        )
    return response_of(network, name, *(ports or (1, 2)))


def response_of(network: Network, name: str, start: int, end: int) -> Response:
    if start == end or not (1 <= start <= network.ports and 1 <= end <= network.ports):
        raise ValueError(f"{name}: ports must be two of 1 to {network.ports}, not {start} and {end}.")
    return Response(name, network.frequencies_hz, network.s[:, end - 1, start - 1].copy())
