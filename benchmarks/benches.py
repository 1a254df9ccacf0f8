"""The receiver on a thousand harsh benches, against one that is told what it has to find out."""

import sys
from collections import Counter

import numpy as np

from tests.waveforms.benches import Outcome, try_bench


def main(count: int = 1000, first: int = 0) -> None:
    outcomes: list[Outcome] = []
    for seed in range(first, first + count):
        outcomes.append(outcome := try_bench(seed))
        if outcome.wrong or (outcome.decodable and (outcome.reason or outcome.ber is None)):
            print(outcome, flush=True)
    off_db = np.array([each.evm_db - each.told_evm_db for each in outcomes if each.evm_db is not None])
    decodable = [each for each in outcomes if each.decodable]
    print(
        f"EVM over 1 dB from the told receiver's: {sum(each.wrong for each in outcomes)} of {count} (target 0)"
    )
    print(
        f"the difference: median {np.median(off_db):+.2f} dB, from {off_db.min():+.2f} to {off_db.max():+.2f}"
    )
    print(f"no figure at all: {dict(Counter(each.reason for each in outcomes if each.reason))}")
    withheld = sum(each.evm_db is None for each in decodable)
    print(f"of {len(decodable)} with a BER under 1e-3, no EVM for {withheld} (target 2 %)")
    counted = [each for each in decodable if each.ber is not None]
    poor = sum(each.ber > 3e-3 for each in counted)
    print(f"of those, no BER for {len(decodable) - len(counted)}, and one over 3e-3 for {poor}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
