"""The searches against batched scipy.fft, and how they scale: ``python -m benchmarks.search``."""

import hashlib
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import llvmlite.binding
import numpy as np
import scipy.fft

from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import make_constellation, random_symbols
from waveforms.dfrft import PAPER_GRID, chirps
from waveforms.receiver.blind import recover_angles
from waveforms.schemes import Scheme, make_scheme
from waveforms.search.algorithm1 import find_shortlists
from waveforms.search.kernels import lowest_peaks
from waveforms.search.lanes import LANES
from waveforms.search.reference import coarse_edges, unit_power
from waveforms.search.threads import search_threads

SUBCARRIERS, OVERSAMPLING, BUDGET = 64, 10, 128
BLOCK_ON_AIR_S = 148e-6
ROUNDS = 9
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}

Job = tuple[Callable[[], object], int]  # the work, and how many blocks it does


def main() -> None:
    print(f"{_processor()}, {LANES} lanes", flush=True)
    _against_scipy()
    symbols = random_symbols("64qam", (20_000, SUBCARRIERS), seed=1)
    _two_threads(symbols)
    _pts(symbols)
    _scaling(symbols)
    _other_searches(symbols)
    _start_held_to_avx2()


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", described.read_text()) if described.exists() else None
    return f"{named[1] if named else platform.processor()} ({llvmlite.binding.get_host_cpu_name()})"


def _start_held_to_avx2() -> None:
    """numba fixes its target on import, so this takes another process."""
    features = llvmlite.binding.get_host_cpu_features()
    if not (features.get("avx2") and features.get("fma")):
        print("\nThis processor has no AVX2 to be held to")
        return
    with tempfile.TemporaryDirectory() as cache:  # numba shows no assembly for code that it read from disk
        subprocess.run(
            [sys.executable, "-c", "from benchmarks.search import held_to_avx2; held_to_avx2()"],
            env={**os.environ, **AVX2, "NUMBA_CACHE_DIR": cache},
            cwd=Path(__file__).parents[1],
            check=True,
        )


def held_to_avx2() -> None:
    """The baselines keep every instruction that the processor has."""
    print(f"\n{_processor()} with numba held to AVX2, {LANES} lanes", flush=True)
    for name in ("da-frfdm-exhaustive", "da-frfdm"):
        started = time.thread_time()
        make_scheme(name).encode(np.ones((1, SUBCARRIERS), np.complex128))
        print(f"{'First use of ' + name:46}{time.thread_time() - started:7.1f} s, to compile")
    for kernel in (lowest_peaks, find_shortlists):
        (assembly,) = kernel.inspect_asm().values()  # type: ignore[union-attr]
        if "%ymm" not in assembly or re.search(r"%(zmm|k[0-7]|[xy]mm(1[6-9]|[23]\d))", assembly):
            raise RuntimeError(f"{kernel.__name__} was not compiled for AVX2")
    _against_scipy()


def _against_scipy() -> None:
    symbols = random_symbols("64qam", (1000, SUBCARRIERS), seed=1)
    table = chirps(np.arange(PAPER_GRID + 2), SUBCARRIERS).astype(np.complex64)
    _all_angles(symbols, table[:PAPER_GRID])
    _algorithm1(symbols, table)


def _all_angles(symbols: Complex, table: Complex) -> None:
    scheme, few = make_scheme("da-frfdm-exhaustive"), symbols[:4].astype(np.complex64)

    def baseline(chunk: int) -> list[int]:
        parts = [table[start : start + chunk] for start in range(0, len(table), chunk)]
        return [int(np.concatenate([_peaks(block * part) for part in parts]).argmin()) for block in few]

    _require_same(baseline(120), scheme.encode(few).side_info)
    jobs = [(partial(baseline, chunk), len(few)) for chunk in (12, 24, 52, 120, 260, 780, 1560)]
    *plain, fast = _seconds_per_block(*jobs, _job(scheme, symbols[:1000]))
    _show("All angles: speed over batched scipy.fft", min(plain) / fast, "≥ 100", min(plain), fast)
    _show("All angles: time on air over search time", BLOCK_ON_AIR_S / fast, "> 1", BLOCK_ON_AIR_S, fast)


def _two_threads(symbols: Complex) -> None:
    scheme, data = make_scheme("da-frfdm-exhaustive"), bytes(1 << 20)

    def control(threads: int) -> None:  # parallel work that is not ours: shows whether a second core is free
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(hashlib.sha256, [data] * 64))

    # Starting a thread takes milliseconds, which a short search feels.
    jobs = [_job(scheme, symbols[:count], threads) for count in (20_000, 4000) for threads in (1, 2)]
    controls = [(partial(control, threads), 64) for threads in (1, 2)]
    one, two, short_one, short_two, *hashing = _seconds_per_block(
        *jobs, *controls, rounds=15, clock=time.perf_counter
    )
    _show("All angles: two threads over one", one / two, "≥ 1.7", one, two)
    _show("  the same for 4000 blocks, not 20,000", short_one / short_two, "none", short_one, short_two)
    _show("  the same for SHA-256, as a control", hashing[0] / hashing[1], "2 on an idle computer", *hashing)


def _algorithm1(symbols: Complex, table: Complex) -> None:
    scheme, few = make_scheme("da-frfdm"), unit_power(symbols[:20]).astype(np.complex64)

    def baseline() -> list[int]:
        return [_plain_algorithm1(block, table) for block in few]

    _require_same(baseline(), scheme.encode(few).side_info)
    plain, fast = _seconds_per_block((baseline, len(few)), _job(scheme, symbols[: len(few) * 10]))
    _show("Algorithm 1: speed over batched scipy.fft", plain / fast, "≥ 15", plain, fast)


def _pts(symbols: Complex) -> None:
    try:
        from comnumpy.ofdm.predistorders import PtsPaprReductor  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        print("PTS: install comnumpy to time it beside ours")
        return
    # comnumpy has adjacent parts and no oversampling, and tries each set of signs and its negative.
    theirs, few = PtsPaprReductor(phase_alphabet=[1, -1], N_sub=8), symbols[:10]
    ours = make_scheme("pts", partition="adjacent", oversampling=1)
    plain, fast = _seconds_per_block((partial(theirs, few.T), len(few)), _job(ours, symbols[:4000]))
    _show("PTS, L = 1: speed over comnumpy", plain / fast, "none", plain, fast)


def _scaling(symbols: Complex) -> None:
    scheme = make_scheme("da-frfdm-exhaustive")
    few, symbols = symbols[:2000], symbols[:20_000]

    def ten_times_few() -> None:  # as long as the other job, so that a busy computer slows both alike
        for part in np.split(symbols, 10):
            _job(scheme, part)[0]()

    short, long = _seconds_per_block((ten_times_few, len(symbols)), _job(scheme, symbols), rounds=15)
    _show("Ten times the blocks: time", 10 * long / short, "≤ 11", long * len(symbols), short * len(few))
    small, large = _working_bytes(scheme, few), _working_bytes(scheme, symbols)
    name = "Ten times the blocks: working memory"
    print(f"{name:46}{large / small:7.2f}×  target ≈ 1 ({large >> 10} KiB / {small >> 10} KiB)")


def _other_searches(symbols: Complex) -> None:
    def rapp(samples: Complex) -> Complex:
        output: Complex = samples / (1 + (0.5 * np.abs(samples) ** 2) ** 2) ** 0.25
        return output

    half_range = make_scheme("da-frfdm", half_range=True)

    def blind() -> Integers:
        with search_threads(1):
            return recover_angles(symbols[:100], half_range, make_constellation("64qam"))

    every_angle = make_scheme("da-frfdm-exhaustive")
    jobs: dict[str, Job] = {
        "SLM, 128 sequences": _job(make_scheme("slm"), symbols[:2000]),
        "SLM, 1560 sequences": _job(make_scheme("slm", candidates=1560), symbols[:400]),
        "PTS, 8 parts": _job(make_scheme("pts"), symbols[:2000]),
        "Eigenvector form, 1560 angles": _job(make_scheme("da-frfdm-eigen"), symbols[:10]),
        "All angles, by least distortion": _job(make_scheme(every_angle.name, amplifier=rapp), symbols[:20]),
        "Blind recovery, 64-QAM": (blind, 100),
        "All angles, N = 1024": _job(every_angle, symbols.reshape(-1)[: 20 * 1024].reshape(20, -1)),
        "All angles, N = 4096": _job(every_angle, symbols.reshape(-1)[: 5 * 4096].reshape(5, -1)),
    }
    for name, job in jobs.items():
        print(f"{name:46}{_seconds_per_block(job)[0] * 1e6:7.0f} µs a block")


def _peaks(candidates: Complex) -> Real:
    samples = scipy.fft.ifft(candidates, SUBCARRIERS * OVERSAMPLING, norm="forward")
    peaks: Real = np.abs(samples).max(axis=1)
    return peaks


def _plain_algorithm1(block: Complex, table: Complex) -> int:
    weights = (1j * np.arange(SUBCARRIERS) ** 2).astype(np.complex64)
    block = block / np.float32(np.sqrt(SUBCARRIERS))

    def surrogate(points: Integers) -> tuple[Real, Real]:
        turned = block * table[points]
        z, dz = (scipy.fft.ifft(x, 4 * SUBCARRIERS, norm="forward") for x in (turned, turned * weights))
        g = z.real**2 + z.imag**2 - 1
        cube = g * g * g
        return np.einsum("cn,cn->c", cube, g), np.einsum("cn,cn->c", cube, (z.conj() * dz).real)

    edges = coarse_edges(PAPER_GRID, PAPER_GRID)
    slope = surrogate(edges)[1]
    starts = edges[:-1][(slope[:-1] <= 0) & (slope[1:] >= 0)]
    points = starts[:, None] + np.arange(edges[1] + 2)
    level, slope = (values.reshape(points.shape) for values in surrogate(points.ravel()))
    minima = (slope[:, :-1] <= 0) & (slope[:, 1:] >= 0)
    kept = points[:, :-1][minima][np.argsort(level[:, :-1][minima])[:BUDGET]]
    return int(kept[_peaks(block * table[kept]).argmin()] % PAPER_GRID)


def _job(scheme: Scheme, symbols: Complex, threads: int = 1) -> Job:
    def encode() -> object:
        with search_threads(threads):
            return scheme.encode(symbols)

    return encode, len(symbols)


def _seconds_per_block(
    *jobs: Job, rounds: int = ROUNDS, clock: Callable[[], float] = time.thread_time
) -> list[float]:
    """The least time of each job. They take turns, so that all meet the same load."""
    least = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for index, (run, blocks) in enumerate(jobs):
            started = clock()
            run()
            least[index] = min(least[index], (clock() - started) / blocks)
    return least


def _working_bytes(scheme: Scheme, symbols: Complex) -> int:
    """Peak allocation beyond the result. The kernels allocate nothing themselves, so numpy sees it all."""
    tracemalloc.start()
    try:
        with search_threads(1):
            encoded = scheme.encode(symbols)
        return tracemalloc.get_traced_memory()[1] - encoded.side_info.nbytes - encoded.papr_db.nbytes
    finally:
        tracemalloc.stop()


def _require_same(baseline: list[int], fast: Integers) -> None:
    if baseline != fast.tolist():
        raise RuntimeError(f"the baseline chose {baseline} but the search {fast.tolist()}")


def _show(name: str, ratio: float, target: str, numerator_s: float, denominator_s: float) -> None:
    times = f"{numerator_s * 1e6:.1f} µs / {denominator_s * 1e6:.1f} µs"
    print(f"{name:46}{ratio:7.2f}×  target {target} ({times})", flush=True)


if __name__ == "__main__":
    main()
