import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from waveforms.constellations import random_symbols
from waveforms.schemes import make_scheme
from waveforms.search import compiled, reference
from waveforms.search.lanes import LANES
from waveforms.search.threads import search_threads

SYMBOLS = random_symbols("64qam", (300, 64), 1)


def candidates(scheme, block):
    return scheme.precode(np.tile(block, (scheme.choices, 1)), np.arange(scheme.choices))


def assert_exact(scheme, symbols):
    encoded = scheme.encode(symbols)
    for block, chosen, papr_db in zip(symbols, encoded.side_info, encoded.papr_db, strict=True):
        every = reference.block_papr_db(reference.oversample(candidates(scheme, block), scheme.oversampling))
        assert every[chosen] == pytest.approx(every.min(), abs=1e-4)
        assert papr_db == pytest.approx(every.min(), abs=1e-4)


@settings(max_examples=150)
@given(
    size=st.integers(8, 130) | st.sampled_from([8, 16, 24, 64, 128]),
    oversampling=st.sampled_from([1, 2, 3, 4, 10, 17]),
    kind=st.sampled_from(["slm", "pts", "da-frfdm-exhaustive", "half", "da-frfdm-eigen"]),
    count=st.integers(1, 100) | st.sampled_from([8, 16, 104, 136]),
    nulls=st.sets(st.integers(0, 7), max_size=3),
    modulation=st.sampled_from(["qpsk", "64qam", "gaussian"]),
    seed=st.integers(0, 1000),
)
def test_pruning_loses_nothing(size, oversampling, kind, count, nulls, modulation, seed):
    name, options = {
        "slm": (kind, {"candidates": count}),
        "pts": (kind, {"parts": 1 + count % 5}),
        "half": ("da-frfdm-exhaustive", {"grid": count, "half_range": True}),
    }.get(kind, (kind, {"grid": count}))
    symbols = random_symbols(modulation, (4, size), seed)
    symbols[2] = 1  # the worst case of OFDM
    symbols[3, np.arange(size) % 5 != 0] = 0  # a comb, whose candidates tie in groups
    symbols[:, list(nulls)] = 0
    assert_exact(make_scheme(name, oversampling=oversampling, nulls=list(nulls), **options), symbols)


@pytest.mark.parametrize("size", [1, 2, 3, 256, 512, 600, 1000, 1001, 1021, 1024, 4096])
def test_pruning_loses_nothing_at_any_size(size):
    assert_exact(
        make_scheme("da-frfdm-exhaustive", grid=40, oversampling=4), random_symbols("16qam", (2, size), 1)
    )


@pytest.mark.parametrize(
    "scheme",
    [
        make_scheme("da-frfdm-exhaustive"),
        make_scheme("da-frfdm-exhaustive", half_range=True),
        make_scheme("da-frfdm-eigen"),
        make_scheme("slm", candidates=1560),
    ],
)
def test_pruning_loses_nothing_at_the_papers_size(scheme):
    assert_exact(scheme, SYMBOLS[:8])


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (64, {}),
        (64, {"half_range": True, "candidates": 20}),
        (12, {"candidates": 1}),
        (30, {"grid": 333}),
        (49, {"grid": 77, "half_range": True}),
        (8, {"grid": 1}),
        (256, {"grid": 200}),
        (24, {"candidates": 4, "oversampling": 3}),
    ],
)
def test_algorithm_1_is_the_plain_one(size, options):
    scheme, symbols = make_scheme("da-frfdm", **options), random_symbols("gaussian", (25, size), 2)
    expected = []
    for block in symbols:
        angles = reference.shortlist(block, scheme.grid, scheme.choices, scheme.candidates)
        expected.append(
            angles[reference.lowest_peak(block * scheme.sequences(angles, size), scheme.oversampling)]
        )
    assert scheme.encode(symbols).side_info.tolist() == expected


@pytest.mark.parametrize("oversampling", [1, 2, 5, 10])
@pytest.mark.parametrize(("size", "budget"), [(64, 128), (64, 4), (30, 6), (128, 16)])
def test_algorithm_1s_short_cut_ends_where_its_whole_shortlist_does(size, budget, oversampling):
    symbols = random_symbols("16qam", (200, size), 3)
    symbols[:20] = symbols[:20].real  # m and grid − m tie
    symbols[20:40, np.arange(size) % 5 != 0] = 0
    symbols[40], symbols[41] = 0, 1
    table, edges = make_scheme("da-frfdm")._prepare(size), reference.coarse_edges(1560, 1560)
    whole, cut = (compiled.algorithm1(symbols, table, edges, True, budget, by) for by in (None, oversampling))
    assert 0 < np.sum(cut.counts < whole.counts) < np.sum(whole.counts > 1), "both ways must be taken"
    expected, chosen = (
        compiled.choose(symbols, table, lists, oversampling, None)[0] for lists in (whole, cut)
    )
    assert chosen.tolist() == expected.tolist()


def rapp(drive_db, am_pm=0.0):
    def amplify(samples):
        power = abs(samples) ** 2 * 10 ** (drive_db / 10)
        return (
            samples
            * 10 ** (drive_db / 20)
            / (1 + power**2) ** 0.25
            * np.exp(1j * am_pm * power / (1 + power))
        )

    return amplify


@pytest.mark.parametrize("amplifier", [rapp(-3), rapp(-20), rapp(-6, am_pm=0.5)])
@pytest.mark.parametrize("name", ["slm", "pts", "da-frfdm", "da-frfdm-exhaustive", "da-frfdm-eigen"])
def test_the_least_distorted_candidate_is_chosen(name, amplifier):
    scheme = make_scheme(name, amplifier=amplifier, **({"grid": 200} if "frfdm" in name else {}))
    symbols = SYMBOLS[:3] * [[1], [0.7], [1.3]]
    encoded = scheme.encode(symbols)
    for block, chosen in zip(symbols, encoded.side_info, strict=True):
        x = reference.oversample(candidates(scheme, block), 4)
        y = amplifier(x)
        wanted = x * (np.sum(x.conj() * y, 1) / np.sum(abs(x) ** 2, 1))[:, None]
        error = np.sum(abs(y - wanted) ** 2, 1) / np.sum(abs(wanted) ** 2, 1)
        allowed = reference.shortlist(block, 200, 200, 128) if name == "da-frfdm" else slice(None)
        assert error[chosen] == pytest.approx(error[allowed].min(), rel=2e-4)
    assert np.allclose(encoded.papr_db, reference.block_papr_db(scheme.modulate(symbols, encoded.side_info)))


def back_off_db(scheme, symbols, evm_db):
    """Output back-off at which a Rapp amplifier just meets that EVM."""
    side_info = scheme.encode(symbols).side_info
    x, sent = scheme.modulate(symbols, side_info), scheme.precode(symbols, side_info)
    sweep = []
    for drive_db in np.arange(-8, 0, 0.5):
        y = rapp(drive_db)(x)
        got = np.fft.fft(y)[:, np.arange(64) - 32]
        error = got * np.vdot(sent, sent) / np.vdot(sent, got) - sent
        sweep.append(
            10 * np.log10([np.mean(abs(error) ** 2) / np.mean(abs(sent) ** 2), 1 / np.mean(abs(y) ** 2)])
        )
    return np.interp(evm_db, *np.transpose(sweep))


def test_choosing_by_distortion_gains_output_power():
    by_peak = back_off_db(make_scheme("da-frfdm-exhaustive"), SYMBOLS, -21.9)
    by_distortion = back_off_db(make_scheme("da-frfdm-exhaustive", amplifier=rapp(-2.5)), SYMBOLS, -21.9)
    assert by_peak - by_distortion > 0.15


def test_a_linear_amplifier_or_silence_gives_no_reason_to_choose():
    assert not make_scheme("slm", amplifier=lambda x: 3j * x).encode(SYMBOLS[:5]).side_info.any()
    assert not make_scheme("slm", amplifier=rapp(0)).encode(np.zeros((2, 64))).side_info.any()


@pytest.mark.parametrize(
    "amplifier", [lambda x: x * np.nan, lambda x: x[:1], lambda x: 0 * x, lambda x: None]
)
def test_a_broken_amplifier_is_refused(amplifier):
    with pytest.raises(ValueError, match="amplifier"):
        make_scheme("slm", amplifier=amplifier).encode(SYMBOLS[:1])


@pytest.mark.parametrize("name", ["da-frfdm", "da-frfdm-exhaustive"])
def test_threads_and_batches_change_nothing(name):
    scheme = make_scheme(name)

    def encode(threads):
        with search_threads(threads):
            return scheme.encode(SYMBOLS).side_info.tolist()

    alone = [scheme.encode(block[None]).side_info[0] for block in SYMBOLS]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(encode, [1, 2, 3, 4])) == [alone] * 4


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_worker_processes_search_after_their_parent_has(method):
    scheme = make_scheme("da-frfdm-exhaustive")
    expected = scheme.encode(SYMBOLS).side_info
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(scheme.encode, [SYMBOLS]).get(120).side_info, expected)


def check_each_kernel(lanes):
    assert lanes == LANES
    test_pruning_loses_nothing_at_the_papers_size(make_scheme("da-frfdm-exhaustive"))
    assert_exact(make_scheme("slm", candidates=37, oversampling=17), random_symbols("qpsk", (4, 105), 1))
    test_algorithm_1_is_the_plain_one(64, {"grid": 400, "candidates": 8})
    test_the_least_distorted_candidate_is_chosen("slm", rapp(-6, am_pm=0.5))


def test_narrower_lanes_are_exact_too():
    """The other process shares this one's disk cache, whose code for wider lanes it must not take."""
    make_scheme("da-frfdm").encode(SYMBOLS[:1])
    lanes, name, features = (8, "haswell", "+avx2,+fma") if LANES == 16 else (4, "generic", "")
    code = f"import runpy; runpy.run_path({__file__!r})['check_each_kernel']({lanes})"
    held = {**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=held, check=True)


def test_receiving_does_not_load_numba():
    code = (
        "import sys; from waveforms.schemes import make_scheme\n"
        "make_scheme('da-frfdm').decode([[1, 1j]], [5]); make_scheme('ofdm').encode([[1, 1j]])\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
