"""The waveforms under comparison. A new built-in one is one file here and one line in ``SCHEMES``."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from waveforms.schemes.base import Encoded, Scheme, unknown
from waveforms.schemes.chirp import DaFrfdm, DaFrfdmExhaustive
from waveforms.schemes.clipping import Clipping
from waveforms.schemes.eigen import DaFrfdmEigen
from waveforms.schemes.ofdm import Ofdm
from waveforms.schemes.pts import Pts
from waveforms.schemes.reservation import ToneReservation
from waveforms.schemes.selective import PhaseScheme
from waveforms.schemes.slm import Slm
from waveforms.schemes.spread import DftSpread

__all__ = ["SCHEMES", "Encoded", "PhaseScheme", "Scheme", "configure", "make_scheme"]

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (
        Ofdm,
        Clipping,
        Slm,
        Pts,
        DaFrfdm,
        DaFrfdmExhaustive,
        DaFrfdmEigen,
        DftSpread,
        ToneReservation,
    )
}


def make_scheme(name: str, /, **options: Any) -> Scheme:
    """The scheme of that name. Its options are the fields of its class, and default to the paper's."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise unknown("scheme", name, list(SCHEMES))
    return configure(SCHEMES[name], options)


def configure(scheme_class: type[Scheme], options: Mapping[str, Any]) -> Scheme:
    known = [field.name for field in fields(scheme_class)]
    for option in options:
        if (
            option not in known
            and hasattr(scheme_class, option)
            and "__dataclass_fields__" not in vars(scheme_class)
        ):
            raise ValueError(
                f"to make {option} an option, put @dataclass(frozen=True, kw_only=True) on its class"
            )
        if option not in known:
            raise unknown(f"{scheme_class.name} option", option, known)
    return scheme_class(**options)
