"""Plain OFDM, the baseline."""

from dataclasses import dataclass

from waveforms.schemes.base import Scheme


@dataclass(frozen=True, kw_only=True)
class Ofdm(Scheme):
    """Each symbol goes on its subcarrier as it is."""

    name = "ofdm"
