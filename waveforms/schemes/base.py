"""What every scheme shares: its interface, and the checks on its options and inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import ClassVar

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search.reference import block_papr_db, oversample

MAX_SUBCARRIERS = 16384
MAX_OVERSAMPLING = 64


@dataclass(frozen=True, eq=False)
class Encoded:
    """A scheme's choice for each block, and the PAPR of the block as it is then sent."""

    side_info: Integers
    papr_db: Real


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A way to put blocks of symbols, [blocks, N], on subcarriers. Its fields are its options.

    A subclass overrides what it does differently from OFDM: ``choices``, ``choose``, ``to_subcarriers`` with
    ``from_subcarriers``, or ``to_samples``. These get inputs that have been checked, and are theirs to change.
    """

    name: ClassVar[str]
    power_tolerance_db: ClassVar[float] = 0.1  # by which ``check_scheme`` lets precoding change the power
    oversampling: int = 10
    nulls: Sequence[int] = ()

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name") and cls.__module__.split(".")[0] != "waveforms":
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        self._require_whole("oversampling", 1, MAX_OVERSAMPLING)
        if not isinstance(self.nulls, list | tuple | range | np.ndarray) or not all(
            is_whole(k) and 0 <= k < MAX_SUBCARRIERS for k in self.nulls
        ):
            raise self._bad_option("nulls", "a list of subcarrier indices from 0 to N − 1")
        object.__setattr__(self, "nulls", tuple(sorted({int(k) for k in self.nulls})))

    @property
    def choices(self) -> int:
        """How many values the side information can take."""
        return 1

    @property
    def side_bits(self) -> int:
        """Bits of side information a block."""
        return int(self.choices - 1).bit_length()

    @property
    def search_cost(self) -> float:
        """About how many inverse FFTs of N·L points a block costs a transmitter. By default, one for each choice."""
        return float(self.choices)

    def choose(self, symbols: Complex) -> Integers:
        """Each block's side information. By default all ``choices`` are tried, for the lowest peak."""
        best, lowest_db = np.zeros(len(symbols), np.int64), np.full(len(symbols), np.inf)
        for choice in range(self.choices if self.choices > 1 else 0):
            papr_db = self._papr_db(symbols, np.full(len(symbols), choice))
            lower = papr_db < lowest_db - 1e-4  # the first of a tie is sent
            best[lower], lowest_db[lower] = choice, papr_db[lower]
        return best

    def to_subcarriers(self, symbols: Complex, side_info: Integers) -> Complex:
        """The values on the subcarriers, [blocks, N]."""
        return symbols

    def from_subcarriers(self, subcarriers: Complex, side_info: Integers) -> Complex:
        """The inverse of ``to_subcarriers``."""
        return subcarriers

    def to_samples(self, subcarriers: Complex) -> Complex:
        """[blocks, N·L] samples. What this does beyond an inverse FFT is not undone, and counts in the EVM."""
        return oversample(subcarriers, self.oversampling)

    def encode(self, symbols: Complex) -> Encoded:
        """Choose each block's side information."""
        return self._encode(self._checked_symbols(symbols))

    def precode(self, symbols: Complex, side_info: Integers) -> Complex:
        """The ideal subcarrier values on air, [blocks, N]."""
        symbols = self._checked_symbols(symbols)
        return self._precode(symbols, self._checked_side_info(side_info, len(symbols)))

    def decode(self, subcarriers: Complex, side_info: Integers) -> Complex:
        """The inverse of ``precode``. Null subcarriers come back as zero."""
        subcarriers = self.checked_blocks(subcarriers)
        symbols = self._decode(subcarriers, self._checked_side_info(side_info, len(subcarriers)))
        if self.nulls:
            symbols[:, list(self.nulls)] = 0
        return symbols

    def modulate(self, symbols: Complex, side_info: Integers) -> Complex:
        """[blocks, N·L] samples without a cyclic prefix, subcarrier k on bin k − N//2.

        Unit-power symbols on all N subcarriers give unit mean power, less what clipping takes.
        """
        return self._modulate(self.precode(symbols, side_info))

    def check_size(self, subcarriers: int) -> None:
        """Refuse a subcarrier count that the options cannot serve, before any work is done."""
        if not is_whole(self.choices) or self.choices < 1:
            raise self._bad_option("choices", "a property that gives a whole number from 1")
        if not 1 <= subcarriers <= MAX_SUBCARRIERS:
            raise ValueError(f"{self.name} takes 1 to {MAX_SUBCARRIERS} subcarriers, got {subcarriers}")
        if self.nulls and self.nulls[-1] >= subcarriers:
            raise ValueError(f"null subcarrier {self.nulls[-1]} is not among 0 to {subcarriers - 1}")
        if len(self.nulls) == subcarriers:
            raise ValueError("every subcarrier is null; leave some for data")

    def active(self, subcarriers: int) -> Integers:
        """The indices of the subcarriers that carry data."""
        return np.delete(np.arange(subcarriers), list(self.nulls))

    def checked_blocks(self, values: Complex) -> Complex:
        """``values`` as complex128 [blocks, N], refused unless finite and of a size that the scheme takes."""
        blocks = np.asarray(values)
        if blocks.ndim != 2 or blocks.dtype.kind not in "iufc":
            raise ValueError(f"symbols must be numbers shaped [blocks, N], got {blocks.dtype} {blocks.shape}")
        self.check_size(blocks.shape[1])
        if not all(np.isfinite(blocks[part]).all() for part in batches(*blocks.shape)):
            raise ValueError("symbols contain NaN or infinity")
        return blocks.astype(np.complex128, copy=False)

    def _papr_db(self, symbols: Complex, side_info: Integers) -> Real:
        papr_db = np.empty(len(symbols))
        for part in batches(len(symbols), symbols.shape[1] * self.oversampling):
            papr_db[part] = block_papr_db(self.modulate(symbols[part], side_info[part]))
        return papr_db

    # Subclasses that were written for the first release override these four.

    def _encode(self, symbols: Complex) -> Encoded:
        side_info = self._checked_side_info(self.choose(symbols.copy()), len(symbols))
        return Encoded(side_info, self._papr_db(symbols, side_info))

    def _precode(self, symbols: Complex, side_info: Integers) -> Complex:
        return np.asarray(self.to_subcarriers(symbols.copy(), side_info), complex)

    def _decode(self, subcarriers: Complex, side_info: Integers) -> Complex:
        return np.asarray(self.from_subcarriers(subcarriers.copy(), side_info), complex)

    def _modulate(self, subcarriers: Complex) -> Complex:
        return self.to_samples(subcarriers)

    def _checked_symbols(self, values: Complex) -> Complex:
        symbols = self.checked_blocks(values)
        for k in self.nulls:
            if symbols[:, k].any():
                raise ValueError(f"subcarrier {k} is null, so its symbols must be zero")
        return symbols

    def _checked_side_info(self, side_info: Integers, blocks: int) -> Integers:
        values = np.asarray(side_info)
        if values.shape != (blocks,) or values.dtype.kind not in "iu":
            raise ValueError(f"side_info must be {blocks} whole numbers, got {values.dtype} {values.shape}")
        if np.any(values < 0) or np.any(values >= self.choices):
            raise ValueError(f"side_info of this {self.name} runs from 0 to {self.choices - 1}")
        return values.astype(np.int64, copy=False)

    def _bad_option(self, option: str, expected: str) -> ValueError:
        return ValueError(f"{self.name}: {option} must be {expected}, got {getattr(self, option)!r}")

    def _require_whole(self, option: str, lowest: int, highest: int) -> None:
        value = getattr(self, option)
        if not is_whole(value) or not lowest <= value <= highest:
            raise self._bad_option(option, f"a whole number from {lowest} to {highest}")
        object.__setattr__(self, option, int(value))

    def _require_number(self, option: str, lowest: float, highest: float) -> None:
        value = getattr(self, option)
        if not (is_whole(value) or isinstance(value, float | np.floating)) or not lowest <= value <= highest:
            raise self._bad_option(option, f"a number from {lowest:g} to {highest:g}")
        object.__setattr__(self, option, float(value))

    def _require_flag(self, option: str) -> None:
        if not isinstance(getattr(self, option), bool | np.bool_):
            raise self._bad_option(option, "true or false")


def batches(rows: int, values_per_row: int) -> Iterator[slice]:
    """Slices of about 2¹⁶ values each, so that working memory does not grow with the rows."""
    step = max(1, (1 << 16) // values_per_row)
    return (slice(start, start + step) for start in range(0, rows, step))


def unknown(kind: str, given: object, known: Sequence[str]) -> ValueError:
    """The error for a wrong name, with the nearest right one."""
    nearest = get_close_matches(str(given).lower(), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return ValueError(f"unknown {kind} {given!r}; {hint} from {', '.join(known)}")


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
