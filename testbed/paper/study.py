"""Split the studies into jobs, gather their results, and write them out."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from testbed.paper import fading, ici, papr, rivals
from testbed.paper.claims import judge
from testbed.paper.setting import CURVES, MODULATIONS, SUBCARRIERS
from testbed.parallel import Mapper
from waveforms.arrays import Real
from waveforms.constellations import random_symbols
from waveforms.search.threads import search_threads

DEFAULT_BLOCKS = 40_000
FEWEST_BLOCKS, MOST_BLOCKS = 10, 1_000_000
FIGURES = ("papr", "fading", "ici", "rivals")
OUTPUT_FILES = (
    "index.html",
    "results.json",
    *(f"{name}.{kind}" for name in FIGURES for kind in ("pdf", "png")),
)
_CHUNK_BLOCKS = 1000
_FADING_SHARE = 4  # one block in so many also goes through the channel


@dataclass(frozen=True, eq=False)
class _Chunk:
    modulation: str
    papr_db: dict[str, Real]
    seconds_per_block: dict[str, float]
    draws: int
    error_sums: dict[str, Real]


def run_paper(
    folder: Path,
    *,
    blocks: int = DEFAULT_BLOCKS,
    seed: int = 1,
    mapper: Mapper = map,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Run the studies, write ``OUTPUT_FILES`` into ``folder`` over any there, and return the results.

    ``blocks`` is the count for each modulation. ``mapper(function, items)`` is an ordered map, such as a
    process pool's; only the timings depend on it. ``progress(done, total)`` follows the jobs.
    """
    if not isinstance(blocks, Integral) or not FEWEST_BLOCKS <= blocks <= MOST_BLOCKS:
        raise ValueError(
            f"blocks must be a whole number from {FEWEST_BLOCKS} to {MOST_BLOCKS}, got {blocks!r}"
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, got {seed!r}")
    blocks, seed, folder = int(blocks), int(seed), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)

    jobs: list[Callable[[], Any]] = [partial(ici.study, blocks, seed)]
    for start in range(0, blocks, _CHUNK_BLOCKS):
        count, chunk_seed = min(_CHUNK_BLOCKS, blocks - start), seed * MOST_BLOCKS + start
        jobs += [partial(_run_chunk, modulation, count, chunk_seed) for modulation in MODULATIONS]
    chunks, symbols = slice(1, len(jobs)), rivals.symbols_for(blocks)
    cases = list(product(rivals.RIVALS, rivals.SIZES))
    jobs += [partial(rivals.study, *case, symbols, seed) for case in cases]
    report = progress or (lambda done, total: None)
    report(0, len(jobs))
    outcomes = []
    for outcome in mapper(_run_job, jobs):
        outcomes.append(outcome)
        report(len(outcomes), len(jobs))

    results = {
        "simulated": True,
        "blocks": blocks,
        "seed": seed,
        **_gather(outcomes[chunks], seed),
        "ici": outcomes[0],
        "rivals": rivals.gather(dict(zip(cases, outcomes[chunks.stop :], strict=True)), symbols),
    }
    results["claims"] = judge(results)
    (folder / "results.json").write_text(json.dumps(results, allow_nan=False, indent=1), encoding="utf-8")

    from testbed.paper.page import write_page

    write_page(folder, results)
    return results


def _run_job(job: Callable[[], Any]) -> Any:
    # The mapper owns the cores, and the cost table is for one.
    with search_threads(1):
        return job()


def _run_chunk(modulation: str, blocks: int, seed: int) -> _Chunk:
    symbols = random_symbols(modulation, (blocks, SUBCARRIERS), seed)
    draws = -(-blocks // _FADING_SHARE)
    papr_db, seconds, side_info = {}, {}, {}
    for curve, scheme in CURVES.items():
        scheme.encode(symbols[:1])  # compiling and building the table are not a block's cost
        started = time.perf_counter()
        encoded = scheme.encode(symbols)
        seconds[curve] = (time.perf_counter() - started) / blocks
        papr_db[curve], side_info[curve] = encoded.papr_db.astype(np.float32), encoded.side_info[:draws]
    rng = np.random.default_rng([seed, list(MODULATIONS).index(modulation)])
    return _Chunk(
        modulation, papr_db, seconds, draws, fading.simulate(symbols[:draws], modulation, side_info, rng)
    )


def _gather(chunks: list[_Chunk], seed: int) -> dict[str, Any]:
    peaks: dict[str, Any] = {"thresholds_db": papr.THRESHOLDS_DB.tolist()}
    errors: dict[str, Any] = {"snr_db": fading.SNRS_DB.tolist()}
    for modulation in MODULATIONS:
        own = [chunk for chunk in chunks if chunk.modulation == modulation]
        peaks[modulation] = {
            curve: papr.summarise(np.concatenate([chunk.papr_db[curve] for chunk in own])) for curve in CURVES
        }
        errors["draws"] = draws = sum(chunk.draws for chunk in own)
        errors[modulation] = {
            "metric": "mse" if modulation == "gaussian" else "ber",
            "theory": fading.theory(modulation).tolist(),
            "curves": {
                curve: fading.summarise(np.sum([chunk.error_sums[curve] for chunk in own], axis=0), draws)
                for curve in fading.FADING_CURVES
            },
        }
    cost = {
        curve: papr.cost(curve, min(chunk.seconds_per_block[curve] for chunk in chunks), seed)
        for curve in CURVES
    }
    return {"papr": peaks, "fading": errors, "cost": cost}
