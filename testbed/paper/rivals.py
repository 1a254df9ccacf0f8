"""A study beyond the paper: each rival's clean power against the subcarrier count.

Each is tried as it is, and with crest-factor reduction at its best threshold. All get the same payload.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from testbed.paper.clean_power import Driven
from waveforms.crest import reduce_crest
from waveforms.frame import Frame, FrameFormat, build_frame, data_blocks
from waveforms.numerology import Numerology

SIZES = (64, 256, 1024, 3240)
RIVALS: dict[str, tuple[str, dict[str, Any]]] = {
    "ofdm": ("ofdm", {}),
    "tone-reservation": ("tone-reservation", {}),
    "pts": ("pts", {}),
    "slm-1560": ("slm", {"candidates": 1560}),
    "da-frfdm": ("da-frfdm", {}),
    "da-frfdm-exhaustive": ("da-frfdm-exhaustive", {}),
    "dft-s-ofdm": ("dft-s-ofdm", {}),
}
EVM_DB = -29.1
THRESHOLDS_DB = tuple(np.arange(3.5, 9.1, 0.25).tolist())
_LOOSE_DB, _TIGHT_DB = 30.0, 45.0  # of ACLR
_OVERSAMPLING = 5
_SYMBOLS_A_BLOCK = 2.5  # for each block that the CCDFs get: 100,000 symbols by default
_FEWEST_BLOCKS, _MOST_SYMBOLS = 4, 500_000
FAIR_SYMBOLS = 50_000  # with fewer, the payload scatters a gain by more than 0.1 dB


@dataclass(frozen=True)
class Condition:
    amplifier: str
    aclr_db: float
    title: str

    def back_off_db(self, driven: Driven) -> float | None:
        return driven.back_off_db(self.amplifier, EVM_DB, self.aclr_db)


CONDITIONS = {
    "rapp-30": Condition("rapp", _LOOSE_DB, "Rapp amplifier, ACLR 30 dB"),
    "rapp-45": Condition("rapp", _TIGHT_DB, "Rapp amplifier, ACLR 45 dB"),
    "linearised-30": Condition("limiter", _LOOSE_DB, "Linearised, ACLR 30 dB"),
    "linearised-45": Condition("limiter", _TIGHT_DB, "Linearised, ACLR 45 dB"),
}


def symbols_for(blocks: int) -> int:
    return min(round(blocks * _SYMBOLS_A_BLOCK), _MOST_SYMBOLS)


def _frame(rival: str, subcarriers: int, symbols: int, seed: int) -> Frame:
    """Prefix and taper take the same share of a block at every size."""
    numerology = Numerology(subcarriers, subcarriers * 10 // 64, subcarriers * 6 // 64, _OVERSAMPLING)
    scheme, options = RIVALS[rival]
    blocks = max(symbols // subcarriers, _FEWEST_BLOCKS)
    return build_frame(FrameFormat(scheme, "64qam", blocks, numerology, options), seed)


def _best_thresholds(frame: Frame, plain_db: dict[str, float]) -> dict[str, tuple[float, float | None]]:
    """The least back-off under each condition, and the threshold that gives it: None if no threshold helps."""
    blocks, bins = data_blocks(frame.format, frame.symbols, frame.side_info), frame.format.numerology.bins

    def reduced(threshold_db: float) -> Driven:
        return Driven(frame.format, frame.symbols, frame.side_info, reduce_crest(blocks, bins, threshold_db))

    best: dict[str, tuple[float, float | None]] = {name: (db, None) for name, db in plain_db.items()}
    first = bisect_left(THRESHOLDS_DB, True, key=lambda db: reduced(db).own_evm_db < EVM_DB)
    # Reduction spends EVM to buy ACLR. Under the loose ACLR limit it is EVM that binds, so there it gains nothing.
    last_db = {name: np.inf for name, condition in CONDITIONS.items() if condition.aclr_db == _TIGHT_DB}
    for threshold_db in THRESHOLDS_DB[first:]:
        if not last_db:
            break
        driven = reduced(threshold_db)
        for name in list(last_db):
            if (back_off_db := CONDITIONS[name].back_off_db(driven)) is None:
                continue
            if back_off_db < best[name][0] - 0.01:
                best[name] = back_off_db, threshold_db
            if back_off_db > last_db[name] - 0.01:
                del last_db[name]
            else:
                last_db[name] = back_off_db
    return best


def study(rival: str, subcarriers: int, symbols: int, seed: int) -> dict[str, Any]:
    """One rival at one size. Its back-offs are those of the data's power, without that of reserved tones."""
    frame = _frame(rival, subcarriers, symbols, seed)
    driven = Driven(
        frame.format,
        frame.symbols,
        frame.side_info,
        data_blocks(frame.format, frame.symbols, frame.side_info),
    )
    plain_db = {}
    for name, condition in CONDITIONS.items():
        back_off_db = condition.back_off_db(driven)
        assert back_off_db is not None  # the undistorted signals meet every limit by far
        plain_db[name] = back_off_db
    signalled = replace(frame.format, blocks=200, side_information="signalled")
    return {
        "blocks": frame.format.blocks,
        "side_bits": frame.format.make_scheme().side_bits,
        "search_cost": frame.format.search_cost,
        "bits_per_slot": 6 * signalled.blocks * len(signalled.data_subcarriers) / len(signalled.layout),
        "reserved_db": frame.reserved_db,
        "conditions": {
            name: {
                "plain_back_off_db": plain_db[name] + frame.reserved_db,
                "back_off_db": back_off_db + frame.reserved_db,
                "cfr_db": threshold_db,
            }
            for name, (back_off_db, threshold_db) in _best_thresholds(frame, plain_db).items()
        },
    }


def gather(found: dict[tuple[str, int], dict[str, Any]], symbols: int) -> dict[str, Any]:
    """Lists by subcarrier count. Gains and rates are relative to OFDM without reduction."""
    sizes = sorted({size for _, size in found})
    curves: dict[str, Any] = {}
    for rival in RIVALS:
        pairs = [(found[rival, size], found["ofdm", size]) for size in sizes]
        curves[rival] = {
            "side_bits": pairs[0][0]["side_bits"],
            "search_cost": pairs[0][0]["search_cost"],
            "reserved_db": [own["reserved_db"] for own, _ in pairs],
            "rate": [own["bits_per_slot"] / ofdm["bits_per_slot"] for own, ofdm in pairs],
        }
        for name in CONDITIONS:
            cells = [
                (own["conditions"][name], ofdm["conditions"][name]["plain_back_off_db"])
                for own, ofdm in pairs
            ]
            curves[rival][name] = {
                "back_off_db": [cell["back_off_db"] for cell, _ in cells],
                "cfr_db": [cell["cfr_db"] for cell, _ in cells],
                "gain_db": [ofdm_db - cell["back_off_db"] for cell, ofdm_db in cells],
                "plain_gain_db": [ofdm_db - cell["plain_back_off_db"] for cell, ofdm_db in cells],
            }
    return {
        "subcarriers": sizes,
        "blocks": [found["ofdm", size]["blocks"] for size in sizes],
        "evm_db": EVM_DB,
        "resolved": symbols >= FAIR_SYMBOLS,
        "curves": curves,
    }
