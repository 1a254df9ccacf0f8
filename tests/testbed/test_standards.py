"""``init --standard``: each grid against an outside statement of it, and each plan on each rig."""

import numpy as np
import pytest

import testbed
from tests.testbed.helpers import QUICK_BIAS, command, json_of, run_words
from waveforms.frame import DATA
from waveforms.masks import standard_mask
from waveforms.spectrum import welch

STANDARDS = ("wlan-ag", "wlan-ax-20", "wlan-ax-80", "nr-20", "nr-100")


def plan_of(folder, standard, *overrides):
    return testbed.load_setup(*testbed.write_rig(folder, standard=standard), overrides).require_plan()


# Samples of one slot from py3gpp 0.6.0, given the 14 blocks of this payload as its grid:
#     carrier = py3gpp.nrCarrierConfig(NSizeGrid=blocks, SubcarrierSpacing=30)
#     slot, info = py3gpp.nrOFDMModulate(carrier, frame.symbols[:, numerology.active].T)
#     slot *= info["Nfft"] / sqrt(12 * blocks)
# They lie in prefixes and bodies, and on both sides of a prefix's end. Each depends on every subcarrier.
PY3GPP = {
    "nr-20": {
        52: -0.0829 + 0.0315j,
        531: -0.5757 - 1.6747j,
        1183: -0.5713 - 0.5962j,
        1184: -0.2245 + 0.4241j,
        7687: 0.3973 - 0.4864j,
        8029: -0.2462 - 0.3221j,
        14301: -0.7665 - 0.7726j,
        15359: -0.0777 + 0.7172j,
    },
    "nr-100": {
        208: -1.3410 - 1.1592j,
        2115: 0.4933 + 0.3515j,
        4735: -0.5806 - 1.5012j,
        4736: 1.2725 - 0.7279j,
        30751: -0.2630 + 0.0828j,
        32117: 0.3563 - 0.0926j,
        57201: 0.0911 + 0.1608j,
        61439: 1.1432 + 0.5403j,
    },
}


@pytest.mark.parametrize(
    ("standard", "rate_hz", "slot", "longer"),
    [("nr-20", 30.72e6, 15360, 16), ("nr-100", 122.88e6, 61440, 64)],
)
def test_an_nr_slot_is_py3gpps_but_for_the_longer_prefix(standard, rate_hz, slot, longer, tmp_path):
    frame = plan_of(tmp_path, standard, "payload.blocks=14").frame("ofdm", "64qam", tmp_path)
    assert frame.sample_rate_hz == 4 * rate_hz
    ours = frame.samples[::4].reshape(len(frame.format.layout), -1)[frame.format.layout == DATA].ravel()
    assert len(ours) == slot - longer
    found, recorded = (
        ours[np.array(list(PY3GPP[standard])) - longer],
        np.array(list(PY3GPP[standard].values())),
    )
    gain = np.linalg.norm(recorded) / np.linalg.norm(found)  # the frame is scaled to unit power
    assert gain == pytest.approx(1, abs=0.002)
    assert gain * found == pytest.approx(recorded, abs=1e-4)


@pytest.mark.parametrize(
    ("standard", "first", "last", "symbol_s", "spacing_hz"),
    [
        ("wlan-ag", 1, 26, 4e-6, 312_500),
        ("wlan-ax-20", 2, 122, 13.6e-6, 78_125),
        ("wlan-ax-80", 3, 500, 13.6e-6, 78_125),
    ],
)
def test_wifi_tones_and_symbol_time(standard, first, last, symbol_s, spacing_hz, tmp_path):
    grid = plan_of(tmp_path, standard).waveform.numerology
    assert grid.bins.tolist() == [*range(-last, 1 - first), *range(first, last + 1)]
    assert 1 / grid.symbol_duration_s == pytest.approx(spacing_hz, rel=1e-12)
    assert grid.slot * grid.oversampling / grid.sample_rate_hz == pytest.approx(symbol_s, rel=1e-12)


@pytest.mark.parametrize(
    ("standard", "channel_hz", "least_db"),
    [
        ("wlan-ag", 20e6, 7),
        ("wlan-ax-20", 20e6, 5),
        ("wlan-ax-80", 80e6, 6.5),
        ("nr-20", 20e6, 18),
        ("nr-100", 100e6, 23),
    ],
)
def test_the_clean_signal_passes_all_of_its_own_mask(standard, channel_hz, least_db, tmp_path):
    plan = plan_of(tmp_path, standard)
    frame, mask = plan.frame("ofdm", "64qam", tmp_path), standard_mask(plan.limits.mask)
    samples, rate_hz = frame.samples * 10 ** (23 / 20), frame.sample_rate_hz
    spectrum = mask.resolved(welch(samples, rate_hz, periodic=True, parts=20), samples, periodic=True)
    margin = mask.judge(spectrum, 0.8 * rate_hz)
    assert least_db < margin.margin_db < least_db + 1.2
    assert (mask.name, margin.complete, margin.notes) == (standard, True, ())
    assert plan.analysis.channels(frame.format.numerology).spacing_hz == pytest.approx(channel_hz, abs=10)
    assert "NOT a conformance test" in (tmp_path / "plan.toml").read_text()


@pytest.mark.parametrize("standard", STANDARDS)
def test_the_ends_of_the_sweep_lie_on_both_sides_of_the_limits(standard, tmp_path):
    command("init", tmp_path, "--standard", standard.upper())
    plan = testbed.load_setup(tmp_path / "bench.toml", tmp_path / "plan.toml").require_plan()
    ends = [plan.sweep.levels_dbm[0], plan.sweep.levels_dbm[-1]]
    shorter = f"payload.blocks={plan.payload.blocks // 3}"
    command(*run_words(tmp_path, "sweep.schemes=ofdm", f"sweep.input_dbm={ends}", shorter))
    result = json_of("analyze", tmp_path / "run.h5")
    low, high = result["points"]
    assert low["evm_db"] < -44
    assert low["mask_margin_db"] > 4
    assert min(low["aclr_lower_db"], low["aclr_upper_db"]) > 36
    assert high["mask_margin_db"] < 0
    assert not any("mask reaches" in warning for warning in low["warnings"])
    assert result["best"][0]["limited_by"] in ("evm", "mask")


def test_each_modulation_has_its_own_evm_limit(tmp_path):
    command("init", tmp_path, "--standard", "wlan-ax-20")
    small = ("sweep.schemes=ofdm", "payload.blocks=30", "limits.mask=false", "sweep.input_dbm=[-1,2,5,8]")
    command(*run_words(tmp_path, *small, "sweep.modulations=16qam,1024qam"))
    best = json_of("analyze", tmp_path / "run.h5")["best"]
    assert [row["evm_db"] for row in best] == pytest.approx([-19, -35], abs=0.02)
    refused = command(*run_words(tmp_path, "sweep.modulations=32qam", name="other.h5"), status=2)
    assert "no limit for 32qam" in refused.stderr


def test_an_unknown_standard_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="unknown standard 'lte'; choose from wlan-ag"):
        testbed.write_rig(tmp_path / "lab", standard="lte")
    assert not (tmp_path / "lab").exists()


@pytest.mark.parametrize(
    ("rig", "standard", "reason"),
    [
        ("usrp", "wlan-ag", "cannot send at 80 MS/s"),
        ("vsg-scope", "wlan-ax-80", "a sample rate of 320 MHz is outside"),
        ("vsg-analyser", "nr-100", "a sample rate of 491.52 MHz is outside"),
    ],
)
def test_a_rig_that_is_too_slow_refuses_before_any_point(rig, standard, reason, tmp_path):
    command("init", tmp_path, "--rig", rig, "--standard", standard)
    refused = command(*run_words(tmp_path, "sweep.schemes=ofdm", "payload.blocks=8"), "--mock", status=2)
    assert reason in refused.stderr
    assert not list(tmp_path.glob("run.h5*"))


@pytest.mark.parametrize(
    ("rig", "standard"),
    [("vsg-scope", "wlan-ax-20"), ("usrp --radio x3x0", "wlan-ag"), ("vsg-analyser", "nr-20")],
)
def test_a_mocked_rig_finds_the_simulated_ones_margin(rig, standard, tmp_path):
    margins_db = []
    for folder, name in ((tmp_path / "sim", "sim"), (tmp_path / "mocked", rig)):
        command("init", folder, "--rig", *name.split(), "--standard", standard)
        one_point = ("sweep.schemes=ofdm", "sweep.input_dbm=5", "payload.blocks=28", *QUICK_BIAS)
        command(*run_words(folder, *one_point), "--mock")
        margins_db.append(json_of("analyze", folder / "run.h5")["points"][0]["mask_margin_db"])
    assert margins_db[1] == pytest.approx(margins_db[0], abs=0.15)
