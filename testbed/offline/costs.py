"""What a scheme pays for its power: side information, rate and search."""

import math
from dataclasses import dataclass, replace

from waveforms.constellations import make_constellation
from waveforms.frame import FrameFormat
from waveforms.schemes import Scheme


@dataclass(frozen=True)
class Costs:
    side_bits: int | None = None
    throughput_bit_per_s: float | None = None
    search_cost: float | None = None
    reserved_db: float = 0.0
    lost_rate_db: float = 0.0


def _lost_rate_db(frame_format: FrameFormat, subcarriers: int) -> float:
    return 10 * math.log10(len(frame_format.numerology.active) / subcarriers)


def _net_throughput(frame_format: FrameFormat, subcarriers: int) -> float | None:
    """A receiver that is told the side information gets it for nothing, which no link does."""
    if (constellation := make_constellation(frame_format.modulation)) is None:
        return None
    if frame_format.side_information == "known":
        frame_format = replace(frame_format, side_information="signalled")
    return frame_format.blocks * subcarriers * constellation.bits_per_symbol / frame_format.duration_s


def costs_of(frame_format: FrameFormat) -> Costs:
    scheme, subcarriers = frame_format.make_scheme(), len(frame_format.data_subcarriers)
    throughput, lost_db = _net_throughput(frame_format, subcarriers), _lost_rate_db(frame_format, subcarriers)
    return Costs(scheme.side_bits, throughput, frame_format.search_cost, lost_rate_db=lost_db)


def recorded_costs(plain: FrameFormat, side_bits: int, subcarriers: int, search_cost: float | None) -> Costs:
    """Of a plug-in, from what the log says of it. ``plain`` is OFDM's format in the same plan."""

    @dataclass(frozen=True, kw_only=True)
    class AsManyBits(Scheme):
        @property
        def choices(self) -> int:
            return 1 << side_bits

    throughput = _net_throughput(replace(plain, scheme_class=AsManyBits), subcarriers)
    return Costs(side_bits, throughput, search_cost, lost_rate_db=_lost_rate_db(plain, subcarriers))
