"""What any scheme has to do for its figures to be right. For users' own tests, and run before a plug-in is played."""

import inspect
from typing import Any

import numpy as np

from waveforms.arrays import Complex, Integers
from waveforms.constellations import random_symbols
from waveforms.metrics import db, inner, mean_power
from waveforms.schemes.base import Scheme
from waveforms.schemes.selective import PhaseScheme

_BLOCKS = 32
_EXACT = 1e-5  # in amplitude: single precision passes, and an EVM of −100 dB is out of sight


class SchemeError(ValueError):
    """A scheme breaks its contract. The message names the file and line of the method at fault."""


def place_of(item: Any) -> str:
    """The file and line of a class or function, or else its name."""
    try:
        return f"{inspect.getfile(item)}, line {inspect.getsourcelines(item)[1]}"
    except (OSError, TypeError):
        return str(getattr(item, "__qualname__", item))


def _fault(scheme: Scheme, methods: tuple[str, ...], what: str) -> SchemeError:
    """Blames the first of these methods that the scheme's author wrote, or else the class."""
    own = [
        kind
        for kind in type(scheme).__mro__
        if kind.__module__.split(".")[0] not in ("waveforms", "builtins")
    ]
    written = [vars(kind)[name] for name in methods for kind in own if name in vars(kind)]
    culprit = getattr(written[0], "fget", written[0]) if written else type(scheme)
    return SchemeError(f"{place_of(culprit)}: {scheme.name}: {what}")


def _require_array(
    scheme: Scheme, methods: tuple[str, ...], values: object, shape: tuple[int, ...]
) -> Complex:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "iufc":
        raise _fault(scheme, methods, f"{methods[0]} must give numbers shaped {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise _fault(scheme, methods, f"{methods[0]} gives NaN or infinity")
    return array


def _check_sequences(scheme: PhaseScheme, subcarriers: int) -> None:
    if type(scheme).sequences is PhaseScheme.sequences:
        raise _fault(scheme, (), "a PhaseScheme needs a method sequences(self, side_info, subcarriers)")
    numbers, methods = np.arange(scheme.choices), ("sequences",)
    shape = scheme.choices, subcarriers
    table = _require_array(scheme, methods, scheme.sequences(numbers, subcarriers), shape)
    sizes = np.abs(table[:, scheme.active(subcarriers)])
    if np.abs(sizes - 1).max() > _EXACT:
        raise _fault(
            scheme, methods, f"sequences must have magnitude 1, not {sizes.min():.3g} to {sizes.max():.3g}"
        )
    some = numbers[::-1][: max(scheme.choices // 2, 1)][[0, 0, -1]]
    again = _require_array(scheme, methods, scheme.sequences(some, subcarriers), (len(some), subcarriers))
    if np.abs(again - table[some]).max() > _EXACT:
        raise _fault(
            scheme,
            methods,
            "row i of sequences must depend on side_info[i] alone, and be the same every time",
        )


def _chosen(scheme: Scheme, symbols: Complex) -> Integers:
    methods = ("choose", "encode", "_encode", "to_subcarriers", "precode", "to_samples")
    first, second = (np.asarray(scheme.encode(symbols.copy()).side_info) for _ in range(2))
    in_range = first.dtype.kind in "iu" and bool(np.all((first >= 0) & (first < scheme.choices)))
    if first.shape != (len(symbols),) or not in_range:
        raise _fault(
            scheme, methods, f"each block's choice must be a whole number from 0 to {scheme.choices - 1}"
        )
    if not np.array_equal(first, second):
        raise _fault(
            scheme, methods, "the choice is not repeatable: the same symbols got other side information"
        )
    return first


def _check_precoding(scheme: Scheme, symbols: Complex, side_info: Integers) -> Complex:
    there = ("to_subcarriers", "precode", "_precode", "sequences")
    back = ("from_subcarriers", "decode", "_decode", *there)
    on_air = _require_array(scheme, there, scheme.precode(symbols.copy(), side_info), symbols.shape)
    decoded = _require_array(scheme, back, scheme.decode(on_air.copy(), side_info), symbols.shape)
    if (error := mean_power(decoded - symbols) / mean_power(symbols)) > _EXACT**2:
        raise _fault(
            scheme, back, f"decoding does not undo precoding: it leaves an error of {db(error):.1f} dB"
        )
    some = np.arange(len(symbols))[:2:-1]
    again = scheme.precode(symbols[some], side_info[some]), scheme.decode(on_air[some], side_info[some])
    if not all(
        np.allclose(*pair, atol=10 * _EXACT)
        for pair in zip(again, (on_air[some], decoded[some]), strict=True)
    ):
        raise _fault(
            scheme, there, "a block must depend on its own symbols and side information alone, not on its row"
        )
    if abs(change_db := db(mean_power(on_air) / mean_power(symbols))) > scheme.power_tolerance_db:
        what = f"power is not kept: precoding changes it by {change_db:+.2f} dB"
        raise _fault(scheme, there, f"{what}. If that is meant, raise power_tolerance_db")
    active = scheme.active(symbols.shape[1])
    if len(unused := active[~on_air[:, active].any(axis=0)]):
        raise _fault(scheme, there, f"subcarrier {unused[0]} is never used; make it a null")
    return on_air


def _check_samples(scheme: Scheme, symbols: Complex, side_info: Integers, on_air: Complex) -> None:
    methods, size = ("to_samples", "modulate", "_modulate"), symbols.shape[1]
    shape = len(symbols), size * scheme.oversampling
    samples = _require_array(scheme, methods, scheme.modulate(symbols.copy(), side_info), shape)
    sent = np.fft.fft(samples)[:, np.arange(size) - size // 2]
    if not abs(inner(sent, on_air)) ** 2 > 0.5 * inner(sent, sent).real * inner(on_air, on_air).real:
        raise _fault(
            scheme, methods, "the samples do not carry the precoded values, subcarrier k on bin k − N//2"
        )


def check_scheme(scheme: Scheme, subcarriers: int = 64, modulation: str = "64qam") -> None:
    """Raise ``SchemeError`` unless decoding undoes precoding, power is kept, and the choice is repeatable."""
    scheme.check_size(subcarriers)
    if isinstance(scheme, PhaseScheme):
        _check_sequences(scheme, subcarriers)
    symbols = np.zeros((_BLOCKS, subcarriers), complex)
    active = scheme.active(subcarriers)
    symbols[:, active] = random_symbols(modulation, (_BLOCKS, len(active)), seed=1)
    # Choices from over the whole range first: the search would meet a fault in one of them less clearly.
    spread = np.linspace(0, scheme.choices - 1, _BLOCKS).astype(np.int64)
    _check_samples(scheme, symbols, spread, _check_precoding(scheme, symbols, spread))
    _check_precoding(scheme, symbols, _chosen(scheme, symbols))
