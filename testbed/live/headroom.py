"""Between which drives a run may choose its own levels, as far as the files alone can say."""

import math

from testbed.config.plan import Sweep
from testbed.live.safety import Chain, Drive

_LEAST_BACK_OFF_DB = 10.0


def most_input_dbm(sweep: Sweep, chain: Chain, drive: Drive) -> float:
    own_dbm = math.inf if sweep.highest_input_dbm is None else sweep.highest_input_dbm
    return min(chain.highest_input_dbm(drive), own_dbm)


def starting_input_dbm(sweep: Sweep, chain: Chain, drive: Drive) -> float:
    """The peaks just reach the declared saturation, so that distortion shows but the amplifier is not pressed."""
    ratings = chain.bench.amplifier
    back_off_db = max(drive.crest_db, _LEAST_BACK_OFF_DB)
    return min(ratings.saturation_dbm - ratings.gain_db - back_off_db, most_input_dbm(sweep, chain, drive))
