"""Between which drives a run may choose its own levels, as far as the files alone can say."""

import math

from testbed.config.plan import Sweep
from testbed.live.safety import Chain, Drive

_LEAST_BACK_OFF_DB = 10.0


def most_input_dbm(sweep: Sweep, chain: Chain, drive: Drive) -> float:
    return min(chain.highest_input_dbm(drive), sweep.ceiling_dbm)


def starting_input_dbm(sweep: Sweep, chain: Chain, drive: Drive, drain_v: float | None = None) -> float:
    """The peaks just reach the declared saturation, so that distortion shows but the amplifier is not pressed."""
    ratings, bias = chain.bench.amplifier, chain.bench.bias
    back_off_db = max(drive.crest_db, _LEAST_BACK_OFF_DB)
    if bias and drain_v and drain_v < bias.drain_v:  # saturation falls with the square of the voltage
        back_off_db += 20 * math.log10(bias.drain_v / drain_v)
    return min(ratings.saturation_dbm - ratings.gain_db - back_off_db, most_input_dbm(sweep, chain, drive))
