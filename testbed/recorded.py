"""A user's scheme as data. The log keeps what the scheme did, so that it can be analysed without the scheme's code."""

import json
from dataclasses import dataclass, replace

import numpy as np

from testbed.records import FrameRecord, PlugInRecord
from waveforms.arrays import Complex, Integers
from waveforms.frame import Frame, FrameFormat
from waveforms.metrics import inner
from waveforms.numerology import Numerology
from waveforms.receiver.equaliser import subcarriers_of
from waveforms.schemes import SCHEMES, PhaseScheme, Scheme

_MOST_TABLE_VALUES = 1 << 20
_NEED_DECODING = (
    "mse",
    "ber",
    "ber_low",
    "ber_high",
    "bit_errors",
    "bits",
    "side_info_error_rate",
    "throughput_bit_per_s",
)
_EVM = ("evm_db", "evm_percent")


def _disturbed(frame: Frame, size: float) -> Complex:
    rng, errors = np.random.default_rng(0), np.zeros_like(frame.symbols)
    active = frame.format.numerology.active
    errors[:, active] = size * rng.standard_normal((len(errors), 2 * len(active))).view(complex)
    return errors


def _sequences(frame: Frame, scheme: Scheme) -> tuple[Integers, Complex] | tuple[None, None]:
    """The table of a scheme that only turns each subcarrier, as far as a receiver can come to need it."""
    size, told = frame.format.numerology.subcarriers, frame.format.side_information == "known"
    if not isinstance(scheme, PhaseScheme) or not (told or scheme.choices * size <= _MOST_TABLE_VALUES):
        return None, None
    noise = _disturbed(frame, 1.0)
    rows = scheme.sequences(frame.side_info, size)
    turns_only = np.allclose(scheme.precode(frame.symbols, frame.side_info), frame.symbols * rows)
    if not (turns_only and np.allclose(scheme.decode(noise, frame.side_info), noise * np.conj(rows))):
        return None, None
    numbers = np.unique(frame.side_info) if told else np.arange(scheme.choices)
    return numbers, np.asarray(scheme.sequences(numbers, size), complex)


def describe_plug_in(frame: Frame) -> PlugInRecord:
    scheme = frame.format.make_scheme()
    on_air = scheme.precode(frame.symbols, frame.side_info)

    if len(frame.format.data_subcarriers) < len(frame.format.numerology.active):
        # What stands in for the scheme would take the subcarriers that it keeps for data.
        return PlugInRecord(choices=int(scheme.choices), on_air=on_air, unitary=False)

    def keeps_error(size: float) -> bool:
        errors = _disturbed(frame, size)
        left = scheme.decode(on_air + errors, frame.side_info) - frame.symbols
        return np.allclose(np.linalg.norm(left, axis=1), np.linalg.norm(errors, axis=1), rtol=1e-4)

    same_power = np.isclose(np.linalg.norm(on_air), np.linalg.norm(frame.symbols), rtol=1e-4)
    unitary = bool(same_power and keeps_error(0.01) and keeps_error(1.0))
    numbers, table = _sequences(frame, scheme)
    return PlugInRecord(
        choices=int(scheme.choices), on_air=on_air, unitary=unitary, sequence_numbers=numbers, sequences=table
    )


def _table_scheme(choices: int, numbers: Integers, table: Complex) -> type[Scheme]:
    @dataclass(frozen=True, kw_only=True)
    class Recorded(PhaseScheme):
        @property
        def choices(self) -> int:
            return choices

        def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
            return np.asarray(table[np.searchsorted(numbers, side_info)])

    return Recorded


def _as_ofdm(told: FrameFormat, on_air: Complex, record: FrameRecord) -> Frame:
    """A frame whose symbols are the values that were on the subcarriers."""
    plain = replace(told, blocks=len(on_air), modulation="gaussian", side_information="known")
    return Frame(plain, record.seed, on_air, np.zeros(len(on_air), np.int64), record.papr_db, record.samples)


def _from_samples(told: FrameFormat, samples: Complex) -> Complex:
    """The subcarriers of every slot after the preamble, pilots and header too, on the preamble's scale."""
    nm: Numerology = told.numerology
    grid = np.zeros((len(samples) // told.slot_samples, nm.subcarriers), complex)
    grid[:, nm.active] = subcarriers_of(samples.reshape(len(grid), -1), nm)
    preamble = replace(told, blocks=1, side_information="known").pilot_grid()[:-1]
    scale = inner(preamble, preamble) / inner(preamble, grid[: len(preamble)])
    return np.asarray(grid[len(preamble) :] * scale)


def restore_frame(record: FrameRecord, scheme_class: type[Scheme] | None) -> tuple[Frame, tuple[str, ...]]:
    """The frame in a log's group, or what stands in for it; and the figures that it cannot give.

    ``scheme_class`` is the plug-in, if the user has named it.
    """
    description = json.loads(record.format)
    arrays = record.seed, record.symbols, record.side_info, record.papr_db, record.samples
    if description["scheme"] in SCHEMES:
        return Frame(FrameFormat.from_description(description), *arrays), ()
    told = FrameFormat.from_description(description | {"scheme": "ofdm", "options": {}})
    plug_in = record.plug_in  # a version 1 log may name a scheme of which it keeps nothing
    if scheme_class:
        own = replace(
            told, scheme=scheme_class.name, options=description["options"], scheme_class=scheme_class
        )
        on_air = own.make_scheme().precode(record.symbols, record.side_info)
        if plug_in and not np.allclose(on_air, plug_in.on_air, atol=1e-5):
            raise ValueError("it does not precode as it did when the log was begun")
        return Frame(own, *arrays), ()
    if plug_in and plug_in.sequence_numbers is not None and plug_in.sequences is not None:
        recorded = _table_scheme(plug_in.choices, plug_in.sequence_numbers, plug_in.sequences)
        return Frame(replace(told, scheme=description["scheme"], scheme_class=recorded), *arrays), ()
    if plug_in and told.side_information == "known":
        on_air = plug_in.on_air.copy()
        on_air[:, list(told.numerology.unused)] = 0
        return _as_ofdm(told, on_air, record), _NEED_DECODING if plug_in.unitary else _EVM + _NEED_DECODING
    return _as_ofdm(told, _from_samples(told, record.samples), record), _EVM + _NEED_DECODING
