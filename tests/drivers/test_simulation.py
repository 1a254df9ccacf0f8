import numpy as np
import pytest

from drivers.simulation.truth import Simulation
from drivers.simulation.world import Wiring, World
from waveforms import FrameFormat, Numerology, ReceiverOptions, build_frame, measure_frame, welch

FRAME = build_frame(FrameFormat("ofdm", blocks=100))


def measure(frame=FRAME, options=None, full_scale_dbm=-15, **truth):
    world = World(Simulation(**truth))
    world.play(frame.samples * 10 ** (-25 / 20), 5e6, 1e9)
    samples, clipped = world.receive(1e9, 5e6, len(frame.samples) + 3000, full_scale_dbm)
    assert not clipped
    return measure_frame(samples, 5e6, frame, options)


def test_the_clean_bench_has_the_stated_floor_and_level():
    measured = measure(full_scale_dbm=-21)
    assert measured.evm_db < -50
    assert min(measured.aclr_db(-1), measured.aclr_db(1)) > 58
    assert 10 * np.log10(measured.power) == pytest.approx(-25 + 30 - 40, abs=0.01)


def test_the_receiver_finds_the_impairments_that_were_set():
    truth = {"frequency_offset_hz": -9e3, "clock_offset_ppm": 35, "random_start": False, "delay_s": 17.3e-6}
    truth |= {"lo_leakage_dbc": -35, "dc_dbfs": -45, "receiver_imbalance": {"gain_db": 0.3, "phase_deg": 2}}
    found = measure(**truth).received.estimates
    assert (found.frequency_offset_hz, found.clock_offset_ppm) == pytest.approx((-9e3, 35), abs=0.5)
    assert found.delay_s == pytest.approx(17.3e-6, abs=1e-8)
    assert (found.lo_leakage_dbc, found.dc_dbc) == pytest.approx((-35, -25), abs=0.3)
    assert (found.iq_gain_db, found.iq_phase_deg) == pytest.approx((0.3, 2), abs=0.03)


@pytest.mark.parametrize(
    ("truth", "evm_db"),
    [
        ({"noise_dbm_per_hz": -122}, -122 + 57 + 35),
        ({"adc_bits": 7}, 10 * np.log10(2 * (1 / 64) ** 2 / 12 / 10) + 20),
    ],
)
def test_noise_sources_have_their_closed_form_size(truth, evm_db):
    assert measure(**truth).evm_db == pytest.approx(evm_db, abs=0.8)


def test_phase_noise_has_the_stated_density_at_10_khz():
    world = World(Simulation(phase_noise_dbc_per_hz=-90, frequency_offset_hz=0))
    world.play(np.full(1000, 0.1 + 0j), 1e6, 1e9)
    spectrum = welch(world.receive(1e9, 1e6, 500_000, -25)[0], 1e6)
    ratio = spectrum.band_parts(1e4, 2e3).sum() / 2e3 / spectrum.band_parts(0, 1e5).sum()
    assert 10 * np.log10(ratio) == pytest.approx(-90, abs=0.5)


def test_the_amplifiers_products_do_not_fold_into_the_band():
    world, n = World(Simulation(frequency_offset_hz=0, clock_offset_ppm=0)), np.arange(1000)
    world.play(2 * np.cos(2 * np.pi * 0.3 * n) + 0j, 1e6, 1e9)  # its third-order products lie at ±0.9
    power = np.abs(np.fft.fft(world.receive(1e9, 1e6, 1000, 5)[0])) ** 2
    assert power[100] < 1e-6 * power[300]


def test_noise_follows_from_the_seed_and_the_point_alone():
    def capture(seed, *points):
        world = World(Simulation(seed=seed))
        for point in points:
            world.begin_point(point, "")
            samples, _ = world.receive(1e9, 1e6, 100, -60)
        return samples

    assert np.array_equal(capture(1, "b"), capture(1, "a", "b"))
    assert not np.array_equal(capture(1, "b"), capture(1, "a"))
    assert not np.array_equal(capture(1, "b"), capture(2, "b"))


def test_fading_channels():
    frame = build_frame(FrameFormat("da-frfdm", blocks=100, numerology=Numerology(overlap=0)))
    for seed in range(5):
        faded = measure(frame, channel="rayleigh", seed=seed)
        assert np.ptp(20 * np.log10(np.abs(faded.received.channel))) > 6
        assert np.median(faded.evm_by_subcarrier_db) < -40
    moving = [
        measure(frame, ReceiverOptions(kind), channel="doubly-dispersive")
        for kind in ("one-tap", "per-block")
    ]
    static_db, followed_db = (10 * np.log10(np.median(np.abs(m.symbols - m.sent) ** 2)) for m in moving)
    assert followed_db < min(static_db - 3, -6)


def test_the_world_notices_harm():
    world = World(wiring=Wiring(has_gate=True, has_drain=True, max_input_dbm=0))
    world.set_bias("drain", 24)
    world.play(np.full(100, 2 + 0j), 1e6, 1e9)
    assert ["drain" in world.harm[0], "driven" in world.harm[1]] == [True, True]
    assert world.receive(1e9, 1e6, 100, -30)[1]
