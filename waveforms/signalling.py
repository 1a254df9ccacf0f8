"""Side information as a short QPSK header, protected by a rate-1/2 block code."""

from functools import cache

import numpy as np

from waveforms import seeded
from waveforms.arrays import Complex, Integers

MAX_SIDE_BITS = 16


def header_symbols_per_block(side_bits: int) -> int:
    """QPSK symbols that carry one block's side information: one for each bit."""
    if not 0 <= side_bits <= MAX_SIDE_BITS:
        raise ValueError(f"a header carries 0 to {MAX_SIDE_BITS} bits a block, got {side_bits}")
    return side_bits


def encode_side_info(side_info: Integers, side_bits: int) -> Complex:
    """Unit-power QPSK symbols, [blocks, S]."""
    codebook = _codebook(side_bits)
    values = np.asarray(side_info)
    if values.dtype.kind not in "iu" or np.any(values < 0) or np.any(values >= len(codebook)):
        raise ValueError(f"side information of {side_bits} bits is a whole number below {len(codebook)}")
    symbols: Complex = codebook[values]
    return symbols


def decode_side_info(soft: Complex, side_bits: int, choices: int) -> Integers:
    """The likeliest value below ``choices`` for each row of ``soft``, [blocks, S].

    ``soft`` holds equalised symbols times the channel's power, so that a faded one counts for less.
    """
    codebook = _codebook(side_bits)
    if not 1 <= choices <= len(codebook):
        raise ValueError(f"{side_bits} bits cannot tell {choices} choices apart")
    soft = np.ascontiguousarray(soft, np.complex128)
    if soft.ndim != 2 or soft.shape[1] != codebook.shape[1] or not np.isfinite(soft).all():
        raise ValueError(f"the header must be finite and [blocks, {codebook.shape[1]}], got {soft.shape}")
    received, words = soft.view(np.float64), codebook[:choices].view(np.float64)
    side_info = np.empty(len(soft), np.int64)
    step = (1 << 18) // choices
    for start in range(0, len(soft), step):
        side_info[start : start + step] = np.argmax(received[start : start + step] @ words.T, axis=1)
    return side_info


@cache
def _codebook(side_bits: int) -> Complex:
    """Every codeword as QPSK: the value on I and its parity on Q."""
    symbols = header_symbols_per_block(side_bits)
    parity = np.zeros(1, np.int64)
    for column in _parity_columns(side_bits):
        parity = np.concatenate([parity, parity ^ column])
    bits = (np.stack([np.arange(len(parity)), parity])[..., None] >> np.arange(symbols)) & 1
    # Scrambled, because a run of equal symbols would be a peak in time.
    signs = 1 - 2 * (bits ^ seeded.integers(0, "header", 2 * symbols, 2).reshape(2, 1, symbols))
    codebook: Complex = (signs[0] + 1j * signs[1]) / np.sqrt(2)
    return codebook


def _parity_columns(bits: int) -> list[int]:
    """The greedy (2k, k) code of greatest distance: a shortened Golay code, distance 7, for 11 bits."""
    syndromes = np.arange(1 << bits)
    weights = ((syndromes[:, None] >> np.arange(bits)) & 1).sum(axis=1)
    for distance in range(bits + 1, 1, -1):
        fewest = weights  # columns that it takes to sum to each syndrome
        columns: list[int] = []
        while fewest.max() >= distance - 1:
            columns.append(int(np.argmax(fewest >= distance - 1)))
            if len(columns) == bits:
                return columns
            fewest = np.minimum(fewest, fewest[syndromes ^ columns[-1]] + 1)
    return [1 << bit for bit in range(bits)]
