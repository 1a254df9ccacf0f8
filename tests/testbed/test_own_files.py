"""IQ files as waveforms, against the demodulating receiver and against closed forms."""

import numpy as np
import pytest

import testbed
from tests.testbed.helpers import command, json_of, run_in, run_words, setup_in
from waveforms import FrameFormat, Numerology, build_frame
from waveforms.loops import has_seam


def as_file(folder, samples, rate_hz, bandwidth_hz):
    np.save(folder / "mine.npy", samples)
    table = f'{{type="file", path="mine.npy", rate_hz={rate_hz}, bandwidth_hz={bandwidth_hz}}}'
    return f"schemes.mine={table}", "sweep.schemes=mine"


def noise(count, share, seed=1):
    lines = np.random.default_rng(seed).standard_normal(2 * count).view(complex)
    return np.fft.ifft(lines * (np.abs(np.fft.fftfreq(count)) < share / 2))


@pytest.mark.parametrize(
    "bench",
    [
        (),
        ("analysis.equaliser=flat", "analysis.tracking=false"),
        (
            "simulation.amplifier.am_pm_deg=20",
            "simulation.clock_offset_ppm=-40",
            "simulation.frequency_offset_hz=9e4",
        ),
        ("simulation.phase_noise_dbc_per_hz=-95", "simulation.dc_dbfs=-35", "simulation.lo_leakage_dbc=-25"),
        ("simulation.noise_dbm_per_hz=-105", "capture.averages=2", "receiver.sample_rate_hz=7e6"),
        ("simulation.ripple_db=2", "simulation.ripple_period_hz=7e5"),
    ],
    ids=["clean", "flat", "offsets", "impure", "noisy", "ripple"],
)
def test_our_frame_as_a_plain_file_gives_the_demodulated_figures(bench, tmp_path):
    blocks = 200 if "analysis.equaliser=flat" in bench else 100  # its EVM needs the longer frame
    file = as_file(tmp_path, build_frame(FrameFormat("ofdm", blocks=blocks)).samples, 5e6, 5e5)
    points = run_in(
        tmp_path,
        *file,
        f"payload.blocks={blocks}",
        "sweep.schemes=ofdm,mine",
        "sweep.input_dbm=[-2,4,9.5]",
        *bench,
    ).analyze()
    frames, files = points[::2], points[1::2]
    if not bench:
        assert (frames[0].output_dbm, frames[-1].output_dbm) == pytest.approx((28, 37), abs=0.1)
    for metric, bound in (
        ("evm_db", 0.3),
        ("aclr_lower_db", 0.22),
        ("aclr_upper_db", 0.15),
        ("output_dbm", 0.02),
    ):
        found, expected = ([getattr(point, metric) for point in each] for each in (files, frames))
        assert found == pytest.approx(expected, abs=bound), metric
    assert {point.ber for point in files} == {None}
    assert files[-1].drain_efficiency_percent == pytest.approx(frames[-1].drain_efficiency_percent, abs=0.2)


def in_band_evm_db(samples, share, input_dbm):
    """Rapp's amplifier on the signal itself, with one gain taken out."""
    wide = np.fft.ifft(np.insert(np.fft.fft(samples), len(samples) // 2, np.zeros(15 * len(samples))))
    drive = wide * 10 ** ((input_dbm - 10) / 20) / np.sqrt(np.mean(np.abs(wide) ** 2))
    inside = np.abs(np.fft.fftfreq(len(wide))) <= share / 32
    sent, got = np.fft.fft(drive)[inside], np.fft.fft(drive / (1 + np.abs(drive) ** 4) ** 0.25)[inside]
    got /= np.vdot(sent, got) / np.vdot(sent, sent)
    return 10 * np.log10(np.sum(np.abs(got - sent) ** 2) / np.sum(np.abs(sent) ** 2))


TIME = np.arange(20_000)
SHAPES = {
    "lightly oversampled": (noise(20_000, 0.6), 0.6),
    "with gaps": (noise(20_000, 0.18) * np.clip(4 * np.sin(2 * np.pi * TIME / 20_000) - 1, 0, 1), 0.2),
    "two carriers": (
        noise(20_000, 0.04) * np.exp(0.16j * np.pi * TIME)
        + noise(20_000, 0.04, 2) / np.exp(0.16j * np.pi * TIME),
        0.2,
    ),
    "two tones": (np.cos(2 * np.pi * np.arange(40) / 40) + 0j, 0.2),
    "three tones": (np.exp(2j * np.pi * np.outer([-3, 1, 2], np.arange(100)) / 100).sum(axis=0), 0.2),
    "short": (noise(3000, 0.2), 0.2),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_evm_is_the_error_in_the_band(shape, tmp_path):
    samples, share = SHAPES[shape]
    file = as_file(tmp_path, samples, 2e6, share * 2e6)
    run = run_in(tmp_path, *file, "sweep.input_dbm=4", "analysis.tracking=false")
    assert run.analyze()[0].evm_db == pytest.approx(in_band_evm_db(samples, share, 4), abs=0.3)
    assert (run.analyze()[0].aclr_db > 15, run.warnings) == (True, [])


def packet(duty, count=40_000):
    edges = np.clip(np.minimum(np.arange(count), duty * count - np.arange(count)) / 40, 0, 1)
    return noise(count, 0.18) * np.sin(np.pi / 2 * edges) ** 2


AWKWARD = {
    "a fifth on": packet(0.2),
    "a thirtieth on": packet(0.03),
    "three packets": packet(0.05) + np.roll(packet(0.02), 9000) + 0.5 * np.roll(packet(0.1), 25_000),
    "pulse": np.convolve(np.arange(20_000) < 2000, np.hanning(81), "full")[:20_000] + 0j,
    "pulse train": np.convolve(np.arange(1000) < 60, np.hanning(21), "full")[:1000] + 0j,
    "two close tones": np.cos(2 * np.pi * 5 * np.arange(192) / 192) + 0j,
    "sixteen tones": np.exp(
        2j * np.pi * np.outer(np.arange(-15, 16, 2), np.arange(200)) / 200 + 1j * np.arange(16)[:, None] ** 2
    ).sum(axis=0),
}


@pytest.mark.parametrize("shape", AWKWARD)
def test_wherever_the_capture_starts_the_figure_is_the_same(shape, tmp_path):
    samples = AWKWARD[shape]
    level_dbm = round(12 - 10 * np.log10(np.abs(samples).max() ** 2 / np.mean(np.abs(samples) ** 2)), 1)
    plan = (f"sweep.input_dbm={level_dbm}", "sweep.repeats=10", "analysis.tracking=true")
    run = run_in(tmp_path, *as_file(tmp_path, samples, 2e6, 4e5), *plan)
    points = [*run.analyze(), *testbed.open_log(run.path, ["analysis.tracking=false"]).analyze()]
    assert [point.problem for point in points] == [None] * 20
    assert [point.estimates["frequency_offset_hz"] for point in points] == pytest.approx([850] * 20, abs=5)
    assert [point.evm_db for point in points] == pytest.approx(
        [in_band_evm_db(samples, 0.2, level_dbm)] * 20, abs=0.5
    )


def test_the_equaliser_is_the_plans(tmp_path):
    ripple = ("simulation.ripple_db=1", "simulation.ripple_period_hz=1e6", "sweep.input_dbm=-15")
    run = run_in(tmp_path, *as_file(tmp_path, noise(20_000, 0.5), 2e6, 1e6), *ripple)
    evm_db = {
        name: testbed.open_log(run.path, [f"analysis.equaliser={name}"]).point(0).evm_db
        for name in ("flat", "one-tap", "per-block")
    }
    assert evm_db["flat"] == pytest.approx(20 * np.log10(np.log(10) / 20 / np.sqrt(2)), abs=0.15)
    assert max(evm_db["one-tap"], evm_db["per-block"]) < -60


def test_the_servo_the_search_predistortion_and_the_log(tmp_path):
    file = as_file(tmp_path, noise(8000, 0.5), 2e6, 1e6)
    twins = ("sweep.predistortion=[false,true]", "predistortion.iterations=1")
    run = run_in(tmp_path, *file, *twins, "sweep.output_dbm=[29,33]", "limits.search=true")
    plain, linearised = run.analyze()[:2]
    assert (plain.output_dbm, linearised.output_dbm) == pytest.approx((29, 29), abs=0.05)
    assert linearised.evm_db < plain.evm_db - 8
    assert plain.evm_db < -29.1 < run.best[0].evm_db + 0.05
    assert run.best[1].output_dbm > run.best[0].output_dbm + 0.5
    p1db_dbm = [point.p1db_dbm for point in run.analyze() if point.p1db_dbm and not point.predistorted]
    assert p1db_dbm == pytest.approx([40 + 5 * np.log10(1 - 10**-0.2)] * len(p1db_dbm), abs=0.1)
    assert p1db_dbm

    (tmp_path / "mine.npy").unlink()
    reopened = testbed.open_log(run.path)
    assert reopened.table() == run.table()
    assert json_of("fit", run.path, "-o", tmp_path / "model.h5", "--model", "rapp")["nmse_db"] < -50
    testbed.write_report(reopened, tmp_path / "report.html")


def test_a_file_is_given_no_modulation(tmp_path):
    file = as_file(tmp_path, noise(8000, 0.5), 2e6, 1e6)
    run = run_in(tmp_path, *file, "sweep.input_dbm=[0,4]")
    assert "64-QAM" not in command("analyze", run.path).stdout


def test_a_seam_is_warned_of(tmp_path):
    frame = build_frame(FrameFormat("ofdm", blocks=20)).samples
    butted = build_frame(FrameFormat("ofdm", blocks=20, numerology=Numerology(overlap=0))).samples
    assert [has_seam(samples) for samples in (frame, frame[:-300], butted, noise(5000, 0.7)[:4000])] == [
        False,
        True,
        False,
        True,
    ]
    assert (
        "has a seam"
        in run_in(tmp_path, *as_file(tmp_path, frame[:-300], 5e6, 5e5), "sweep.input_dbm=0").warnings[0]
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("schemes.mine.path=other.npy", "other.npy"),
        ("schemes.mine.bandwidth_hz=1e5", "% of its power lies within"),
        ("schemes.mine.bandwidth_hz=0.5", "is it in Hz"),
        ("schemes.mine.bandwidth_hz=3e6", "over its sample rate"),
        ("schemes.mine.bandwith=1", "did you mean bandwidth_hz"),
        ('schemes.mine={type="file", path="mine.npy", bandwidth_hz=1e6}', "give rate_hz"),
        ("sweep.input_dbm=18", "mine at 18 dBm"),
    ],
)
def test_bad_input_is_refused(change, words, tmp_path):
    testbed.write_rig(tmp_path)
    assert (
        words
        in command(
            *run_words(tmp_path, *as_file(tmp_path, noise(8000, 0.5), 2e6, 1e6), change), status=2
        ).stderr
    )


def test_beside_frames_on_a_radio_a_file_takes_a_rate_that_their_clock_gives(tmp_path):
    file = as_file(tmp_path, noise(8000, 0.55), 1.92e6, 1.08e6)
    run = run_in(
        tmp_path, *file, "sweep.schemes=mine,ofdm", "payload.blocks=20", "sweep.input_dbm=2", rig="usrp"
    )
    assert run.played(0).sample_rate_hz == run.played(1).sample_rate_hz == 5e6
    assert run.point(0).aclr_db == pytest.approx(run.point(1).aclr_db, abs=0.3)  # both are like noise


def test_a_chirp_is_refused(tmp_path):
    with pytest.raises(ValueError, match="frequency sweep"):
        run_in(tmp_path, *as_file(tmp_path, np.exp(0.15j * np.pi * (TIME - 10_000) ** 2 / 20_000), 2e6, 4e5))


def test_a_calibration_covers_the_files_rate(tmp_path):
    plan = (
        *as_file(tmp_path, noise(8000, 0.5), 4e6, 2e6),
        "sweep.input_dbm=0",
        "simulation.receiver_error_db=2",
    )
    assert testbed.calibrate_bench(setup_in(tmp_path, *plan)).sample_rate_hz == 12e6
    assert run_in(tmp_path, *plan).analyze()[0].gain_db == pytest.approx(29.88, abs=0.03)


def test_a_changed_file_is_not_resumed(tmp_path):
    plan = (*as_file(tmp_path, noise(8000, 0.5), 2e6, 1e6), "sweep.input_dbm=[0,1]")
    with pytest.raises(ZeroDivisionError):
        run_in(tmp_path, *plan, progress=lambda done, *_: 1 / (1 - done))
    np.save(tmp_path / "mine.npy", noise(8000, 0.5, seed=2))
    with pytest.raises(ValueError, match="has changed"):
        run_in(tmp_path, *plan, resume=True)
    (tmp_path / "mine.npy").unlink()
    assert run_in(tmp_path, *plan, resume=True).indices == [0, 1]


@pytest.mark.parametrize("rig", ["sim", "usrp", "vsg-scope", "vsg-analyser"])
def test_a_real_200_mhz_input_runs_or_is_refused_with_the_reason(rig, data, tmp_path):
    path = data / "opendpd" / "APA_200MHz" / "test_input.csv"
    plan = (
        f"schemes.apa={{type='file', path='{path}', rate_hz=983.04e6, bandwidth_hz=200e6}}",
        "sweep.schemes=apa",
    )
    testbed.write_rig(tmp_path, rig)
    words = [*run_words(tmp_path, *plan, "sweep.input_dbm=4"), "--mock"]
    if rig != "sim":
        message = command(*words, status=2).stderr
        assert ("200 MHz wide, and cannot be played" in message, "255 MS/s: source" in message) == (
            True,
            True,
        ), message
        return
    command(*words)
    samples = np.loadtxt(path, delimiter=",", skiprows=1).view(complex).ravel()
    point = json_of("analyze", tmp_path / "run.h5")["points"][0]
    assert point["papr_db"] == pytest.approx(9.29, abs=0.01)
    assert point["evm_db"] == pytest.approx(in_band_evm_db(samples, 200 / 983.04, 4), abs=0.1)
