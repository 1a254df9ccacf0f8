import pickle
import zlib

import numpy as np
import pytest
from comnumpy.ofdm.predistorders import HardClipper, PtsPaprReductor

from waveforms.constellations import MODULATIONS, random_symbols
from waveforms.schemes import SCHEMES, make_scheme
from waveforms.signalling import encode_side_info

SYMBOLS = random_symbols("64qam", (12, 64), 1)


UNITARY = [name for name in SCHEMES if name != "tone-reservation"]  # which test_rivals.py has


def papr_db(samples):
    power = abs(samples) ** 2
    return 10 * np.log10(power.max(-1) / power.mean(-1))


@pytest.mark.parametrize(("size", "nulls"), [(64, []), (64, [0, 1, 32, 63]), (21, [3])])
@pytest.mark.parametrize("name", UNITARY)
def test_every_scheme_keeps_the_contract(name, size, nulls):
    scheme = pickle.loads(pickle.dumps(make_scheme(name, nulls=nulls, oversampling=6)))
    symbols = SYMBOLS[:, :size].copy()
    symbols[:, nulls] = 0
    symbols.flags.writeable = False
    encoded = scheme.encode(symbols)
    subcarriers, samples = (
        scheme.precode(symbols, encoded.side_info),
        scheme.modulate(symbols, encoded.side_info),
    )

    assert scheme.name == name
    assert 2 ** (scheme.side_bits - 1) < scheme.choices <= 2**scheme.side_bits
    assert not subcarriers[:, nulls].any()
    assert np.allclose(np.linalg.norm(subcarriers, axis=1), np.linalg.norm(symbols, axis=1))
    assert np.allclose(scheme.decode(subcarriers, encoded.side_info), symbols)
    assert name == "dft-s-ofdm" or np.allclose(scheme.precode(symbols, 0 * encoded.side_info), symbols)
    assert np.allclose(papr_db(samples), encoded.papr_db, atol=1e-4)
    if name != "clipping":
        tones = np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, np.arange(6 * size)) / (6 * size))
        assert np.allclose(samples, subcarriers @ tones / np.sqrt(size))


@pytest.mark.parametrize("name", SCHEMES)
def test_degenerate_blocks_send_zero(name):
    scheme = make_scheme(name)
    assert scheme.encode(np.zeros((0, 64))).side_info.shape == (0,)
    silent = scheme.encode(np.zeros((1, 64)))
    assert (silent.side_info[0], silent.papr_db[0]) == (0, 0)
    tones = scheme.encode(np.eye(64)[[0, 5, 63]])
    assert not tones.side_info.any()
    assert name == "dft-s-ofdm" or tones.papr_db.max() < 1e-3  # spread, one symbol is a pulse


@pytest.mark.parametrize("name", SCHEMES)
def test_scale_and_layout_change_nothing(name):
    scheme = make_scheme(name)
    expected = scheme.encode(SYMBOLS).papr_db
    for symbols in (SYMBOLS * 1e-200, SYMBOLS * 1e200, np.asfortranarray(SYMBOLS), SYMBOLS.tolist()):
        assert np.allclose(scheme.encode(symbols).papr_db, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "mean_db", "rare_db"),
    [
        ("ofdm", {}, 7.4, 10.7),
        ("clipping", {}, None, 6.5),
        ("clipping", {"filtered": True}, None, 8.5),
        ("pts", {"partition": "adjacent"}, 5.61, 6.77),
        ("pts", {}, 5.52, 6.18),
        ("slm", {}, 5.51, 6.12),
        ("da-frfdm", {}, 5.44, 6.01),
        ("da-frfdm-exhaustive", {}, 5.10, 5.52),
        ("slm", {"candidates": 1560}, 5.10, 5.51),
    ],
)
def test_papr_agrees_with_a_separate_numpy_implementation(name, options, mean_db, rare_db):
    blocks = 30_000 if name == "ofdm" else 10_000
    measured = make_scheme(name, **options).encode(random_symbols("64qam", (blocks, 64), 1)).papr_db
    assert np.quantile(measured, 0.999) == pytest.approx(rare_db, abs=0.16)
    assert mean_db is None or measured.mean() == pytest.approx(mean_db, abs=0.025)


def test_clipping_equals_comnumpy():
    none = np.zeros(len(SYMBOLS), int)
    theirs = [HardClipper(20 * np.log10(1.5))(x) for x in make_scheme("ofdm").modulate(SYMBOLS, none)]
    assert np.allclose(make_scheme("clipping", ratio=1.5).modulate(SYMBOLS, none), theirs)


def test_the_clipping_filter_leaves_only_data_subcarriers():
    symbols = SYMBOLS * (np.arange(64) != 32)
    samples = make_scheme("clipping", ratio=1, filtered=True, nulls=[32]).modulate(symbols, np.zeros(12, int))
    occupied = np.flatnonzero(abs(np.fft.fft(samples)).max(axis=0) > 1e-9)
    assert occupied.tolist() == [*range(1, 32), *range(608, 640)]


def test_pts_equals_comnumpy():
    theirs = PtsPaprReductor(phase_alphabet=[1, -1], N_sub=8)(SYMBOLS.T).T
    ours = make_scheme("pts", partition="adjacent", oversampling=1).encode(SYMBOLS)
    assert np.allclose(ours.papr_db, papr_db(theirs), atol=1e-3)


@pytest.mark.parametrize("partition", ["pseudo-random", "adjacent", "interleaved"])
def test_pts_parts_share_the_data_subcarriers_evenly(partition):
    scheme = make_scheme("pts", partition=partition, nulls=list(range(16)))
    members = scheme.sequences(2 ** np.arange(7), 64).real < 0
    assert members[:, 16:].sum(axis=1).tolist() == [6] * 7
    assert members.sum(axis=0).max() == 1


def test_what_stored_files_rebuild_never_changes():
    values = [random_symbols(name, 256, 1) for name in MODULATIONS if name != "pi/2-bpsk"]
    values += [make_scheme(name).precode(SYMBOLS, np.arange(12) * 11) for name in ("slm", "pts", "da-frfdm")]
    values += [encode_side_info(np.arange(128), bits) for bits in (7, 10, 11)]
    digits = np.round(np.concatenate([v.ravel() for v in values]).view(float) * 1000).astype("<i4")
    assert zlib.crc32(digits.tobytes()) == 1679931292


@pytest.mark.parametrize(
    ("name", "options", "hint"),
    [
        ("dafrfdm", {}, "did you mean 'da-frfdm'"),
        (["slm"], {}, "unknown scheme"),
        ("slm", {"candidate": 4}, "did you mean 'candidates'"),
        ("slm", {"name": "x"}, "unknown slm option"),
        ("slm", {"candidates": 0}, "1 to 65536"),
        ("slm", {"candidates": 10**12}, "1 to 65536"),
        ("slm", {"candidates": True}, "whole number"),
        ("slm", {"amplifier": "rapp"}, "function"),
        ("pts", {"partition": "adjacant"}, "did you mean 'adjacent'"),
        ("pts", {"parts": 40}, "1 to 17"),
        ("clipping", {"ratio": float("nan")}, "positive"),
        ("clipping", {"ratio": "2"}, "positive"),
        ("clipping", {"filtered": "no"}, "true or false"),
        ("da-frfdm", {"grid": 1560.5}, "whole number"),
        ("ofdm", {"oversampling": 0}, "1 to 64"),
        ("ofdm", {"nulls": [-1]}, "indices"),
        ("ofdm", {"nulls": 3}, "list"),
    ],
)
def test_bad_options_are_refused_with_a_hint(name, options, hint):
    with pytest.raises(ValueError, match=hint):
        make_scheme(name, **options)


@pytest.mark.parametrize(
    ("name", "options", "symbols", "reason"),
    [
        *[(name, {}, np.full((1, 8), bad), "NaN") for name in SCHEMES for bad in (np.nan, np.inf)],
        ("slm", {}, np.ones(8), r"\[blocks, N\]"),
        ("slm", {}, np.ones((1, 0)), "1 to 16384"),
        ("slm", {}, np.ones((1, 20_000)), "1 to 16384"),
        ("slm", {"candidates": 65536}, np.ones((1, 1024)), "at most 16384 candidates"),
        ("da-frfdm-eigen", {}, np.ones((1, 2048)), "at most 1024"),
        ("pts", {}, np.ones((1, 4)), "cannot make 8 parts"),
        ("ofdm", {"nulls": [8]}, np.ones((1, 8)), "not among"),
        ("ofdm", {"nulls": [0]}, np.zeros((1, 1)), "every subcarrier"),
        ("ofdm", {"nulls": [2]}, np.ones((1, 8)), "must be zero"),
    ],
)
def test_bad_symbols_are_refused(name, options, symbols, reason):
    with pytest.raises(ValueError, match=reason):
        make_scheme(name, **options).encode(symbols)


@pytest.mark.parametrize("side_info", [[128], [-1], [1.0], [1, 2]])
def test_bad_side_information_is_refused(side_info):
    with pytest.raises(ValueError, match="side_info"):
        make_scheme("slm").decode(SYMBOLS[:1], side_info)
