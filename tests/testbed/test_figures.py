"""The figures say what the results say."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from captures.log import DamagedError
from testbed.figures.condition import condition_charts
from testbed.figures.description import Band, Level, Line, Trace
from testbed.figures.inside import look_inside
from testbed.figures.points import point_charts
from testbed.figures.sweeps import sweep_charts
from testbed.offline.point import unmeasured
from testbed.offline.run import Run
from testbed.offline.tables import conditions
from testbed.report.drawing import draw
from tests.testbed.helpers import run_in

MARKUP = "<b>$\\x$"
MASK = "limits.mask={ranges=[{start_hz=4e5, stop_hz=8e5, bandwidth_hz=1e5, limit_dbc=-40}]}"
FRAME, FILE = 2, 3  # the points at the middle level
pytestmark = pytest.mark.xdist_group("figures")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    lines = np.random.default_rng(1).normal(size=(20_000, 2)) @ [1, 1j]
    np.save(folder / "own.npy", np.fft.ifft(lines * (abs(np.fft.fftfreq(20_000, 1 / 4e6)) < 2.5e5)))
    own = 'schemes.own={type="file", path="own.npy", rate_hz=4e6, bandwidth_hz=5e5}'
    plan = ("payload.blocks=20", own, "sweep.schemes=ofdm,own", "sweep.input_dbm=[-1,2,5]", MASK)
    return run_in(folder, *plan, f"name={MARKUP}")


def of_points(run, *indices):
    return {chart.name: chart for chart in point_charts([look_inside(run, index) for index in indices])}


def of_sweep(*runs):
    return {chart.name: chart for chart in sweep_charts(runs, conditions(runs[0])[0])}


def marks(chart, kind=Line):
    return [mark for panel in chart.panels for mark in panel.marks if isinstance(mark, kind)]


def mean_db(values_db):
    return 10 * np.log10(np.mean(10 ** (np.asarray(values_db, float) / 10)))


def with_burst(monkeypatch, change):
    read = Run._read_point

    def changed(self, index):
        record = read(self, index)
        return replace(record, burst=replace(record.burst, **change(record.burst)))

    monkeypatch.setattr(Run, "_read_point", changed)


@pytest.mark.parametrize(("index", "name"), [(FRAME, "subcarriers"), (FRAME, "evm-time"), (FILE, "evm-time")])
def test_the_parts_of_the_evm_pool_to_the_points(run, index, name):
    (line,) = marks(of_points(run, index)[name])
    assert np.ptp(line.y) > 1
    assert mean_db(line.y) == pytest.approx(run.analyze()[index].evm_db, abs=1e-3)


@pytest.mark.parametrize("index", [FRAME, FILE])
def test_the_spectrum_in_its_bands_gives_the_aclr_and_the_mask_margin(run, index):
    chart, point = of_points(run, index)["spectrum"], run.analyze()[index]
    line, judged, mask = marks(chart)
    bin_mhz = line.x[1] - line.x[0]

    def power_dbm(low, high):
        below = np.cumsum(10 ** (line.y / 10)) * bin_mhz * 1e6
        return 10 * np.log10(np.diff(np.interp([low, high], line.x + bin_mhz / 2, below))[0])

    lower, main, upper = (power_dbm(band.low, band.high) for band in marks(chart, Band))
    assert (main - lower, main - upper) == pytest.approx((point.aclr_lower_db, point.aclr_upper_db), abs=1e-3)
    assert main == pytest.approx(point.output_dbm, abs=0.1)
    at_mhz = point.mask_offset_hz / 1e6
    margin_db = np.nanmax(mask.y) + 50 - power_dbm(at_mhz - 0.05, at_mhz + 0.05)
    assert margin_db == pytest.approx(point.mask_margin_db, abs=0.3)
    read = np.isfinite(judged.y)
    assert judged.y[read] + 50 == pytest.approx(
        [power_dbm(x - 0.05, x + 0.05) for x in judged.x[read]], abs=0.01
    )
    assert np.nanmax(mask.y) - np.nanmax(judged.y) == pytest.approx(point.mask_margin_db, abs=0.3)


@pytest.mark.parametrize("index", [FRAME, FILE])
def test_the_envelope_and_the_ccdf_have_the_points_power_and_peaks(run, index):
    charts, point = of_points(run, index), run.analyze()[index]
    drive, output = marks(charts["envelope"], Trace)
    gain_db = run.details(index).curves.small_signal_gain_db
    assert mean_db(output.y) == pytest.approx(point.output_dbm, abs=0.01)
    assert mean_db(drive.y) == pytest.approx(point.input_dbm + gain_db, abs=0.01)
    assert len(drive.y) * drive.step == pytest.approx(len(output.y) * output.step)
    sent, seen = marks(charts["ccdf"])
    assert (sent.x[-1], seen.x[-1]) == pytest.approx((point.papr_db, point.captured_papr_db), abs=1e-3)
    over_db = output.y - mean_db(output.y)
    assert seen.y == pytest.approx([np.mean(over_db >= x - 1e-5) for x in seen.x], abs=2.5 / len(over_db))


def test_a_glitch_is_at_the_same_time_in_the_envelope_and_the_evm(run, monkeypatch):
    def glitch(burst):
        capture = burst.capture.copy()
        capture[len(capture) * 2 // 5] += 12 * np.abs(capture).max()
        return {"capture": capture}

    with_burst(monkeypatch, glitch)
    inside = look_inside(run, FRAME)
    assert inside.details.measurement.received.slot_index[0] > 1  # heard in another order than sent
    charts = {chart.name: chart for chart in point_charts([inside])}
    (evm,), (_, output) = marks(charts["evm-time"]), marks(charts["envelope"], Trace)
    assert abs(evm.x[evm.y.argmax()] - output.y.argmax() * output.step) < np.diff(evm.x).min() / 2


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (100.2, 40_000.0), (49_990.0, 1e9)])
def test_thinning_keeps_every_peak_and_a_close_view_every_sample(low, high):
    y = np.random.default_rng(1).random(100_003)
    peaks = np.arange(2, len(y), 1000)
    y[peaks] += 5
    x, kept = Trace(0.5, y).within(low, high, most=500)
    assert len(x) <= 500
    assert np.array_equal(kept, y[(2 * x).astype(int)])
    assert set(x[kept > 5]) == {peak / 2 for peak in peaks if low <= peak / 2 <= high}
    assert np.array_equal(Trace(0.5, y).within(10, 20)[1], y[20:41])
    assert not len(Trace(0.5, y).within(1e6, 2e6)[0])


def test_a_pair_is_told_apart_and_a_file_says_what_it_lacks(run):
    charts = of_points(run, FRAME, FILE)
    assert all(len(chart.panels) == 1 for chart in charts.values())
    assert len(charts["constellation"].panels[0].marks) == 1
    assert "Point 3, own" in charts["constellation"].caption
    assert "a file has no symbols" in of_points(run, FILE)["subcarriers"].caption
    first, second = marks(of_points(run, 0, FRAME)["am-pm"])
    assert first.look.colour != second.look.colour


@pytest.mark.parametrize(
    ("change", "drawn", "why"),
    [
        (lambda burst: {"overrange": True}, ["spectrum", "envelope", "ccdf"], "overranged"),
        (lambda burst: {"capture": burst.noise}, ["spectrum", "envelope", "ccdf"], "no signal"),
        (lambda burst: {"capture": 0 * burst.capture}, [], "no signal"),
        (lambda burst: {"capture": np.nan * burst.capture}, [], "NaN"),
    ],
)
def test_a_point_without_metrics_shows_what_it_can_and_says_why(run, monkeypatch, change, drawn, why):
    with_burst(monkeypatch, change)
    charts = of_points(run, FRAME)
    assert [name for name, chart in charts.items() if chart.panels] == drawn
    assert all(why in chart.caption for chart in charts.values())


@pytest.mark.parametrize(
    ("kept", "missing"),
    [(("ber",), ["constellation"]), (("evm_db", "ber"), ["constellation", "subcarriers", "evm-time"])],
)
def test_what_needs_an_absent_plug_in_is_not_drawn(run, kept, missing):
    charts = point_charts([look_inside(run, FRAME, replace(run.analyze()[FRAME], kept=kept))])
    assert [chart.name for chart in charts if not chart.panels and "plug-in" in chart.caption] == missing


def test_a_damaged_point_is_named(run, monkeypatch):
    def damaged(self, index):
        raise DamagedError("its checksum is wrong")

    monkeypatch.setattr(Run, "_read_point", damaged)
    assert all("checksum" in chart.caption and not chart.panels for chart in of_points(run, 0).values())


def test_each_marker_of_a_curve_is_its_point_and_no_capture_is_read(run, monkeypatch):
    points = run.analyze()
    monkeypatch.delattr(Run, "_read_point")
    charts = of_sweep(Run(run.path, ["limits.evm_db=-31"], points=points[::-1]))
    for name, field in (
        ("evm", "evm_db"),
        ("aclr", "aclr_db"),
        ("mask", "mask_margin_db"),
        ("gain", "gain_db"),
    ):
        curves = [line for line in marks(charts[name]) if line.points]
        assert sorted(line.points for line in curves) == [(0, 2, 4), (1, 3, 5)]
        for line in curves:
            assert list(line.x) == [points[index].output_dbm for index in line.points]
            assert list(line.y) == [getattr(points[index], field) for index in line.points]
    assert [limit.y for limit in marks(charts["evm"], Level)] == [-31]
    rings = [line for line in marks(charts["evm"]) if "clean" in line.series]
    assert [ring.y[0] for ring in rings] == pytest.approx([-31, -31], abs=0.01)


def test_an_unfinished_run_has_the_curves_that_it_can(run):
    first = run.analyze()[0]
    condition, lost = conditions(run)[0], unmeasured(0, first.setting, "lost")
    for points in ([], [lost]):
        charts = sweep_charts([Run(run.path, points=points)], condition)
        assert {(chart.panels, chart.caption) for chart in charts[:3]} == {((), "No point has metrics.")}
    one = Run(run.path, points=[first])
    assert marks(of_sweep(one)["evm"])[0].points == (0,)
    together = [line for line in marks(of_sweep(run, one)["evm"]) if line.points]
    assert [(len(line.points), line.look.opacity < 1) for line in together] == [
        (3, True),
        (3, True),
        (1, False),
    ]
    assert len(marks(of_sweep(run, Run(run.path, points=[]))["evm"])) == 2


def test_the_axes_fit_the_curves_and_what_is_far_off_is_told(run):
    def drawn(floor_db, *overrides):
        points = [replace(p, floor_measured=True, floor_evm_db=floor_db) for p in run.analyze()]
        chart = of_sweep(Run(run.path, overrides, points=points))["evm"]
        return draw(chart, run.mode).axes[0].get_ylim(), chart.caption

    lowest_db = min(point.evm_db for point in run.analyze())
    (low_db, _), caption = drawn(-80.0)
    assert lowest_db - 1.5 < low_db < lowest_db
    assert "floor lies off the scale, at -80 dB" in caption
    (low_db, _), caption = drawn(lowest_db - 8)
    assert (low_db < lowest_db - 8, "off the scale" in caption) == (True, False)
    (low_db, _), caption = drawn(-80.0, "limits.evm_db=-70")
    assert lowest_db - 1.5 < low_db < lowest_db
    assert "limit lies off the scale, at -70 dB" in caption


def test_no_panel_is_empty(run):
    wide = Run(run.path, ["analysis.spacing=2"])
    (spread,) = (chart for chart in condition_charts(wide, conditions(wide)[0]) if chart.name == "spread")
    assert [panel.y.name for panel in spread.panels] == ["Occupied bandwidth"]
    assert "alternate channels lie outside" in spread.caption
    errors = of_sweep(Run(run.path, points=run.analyze()[:1]))["errors"]
    assert (errors.panels, "under 3.9e-04" in errors.caption) == ((), True)


def test_a_run_that_chose_its_levels_shows_each_schemes_highest_clean_point(tmp_path):
    run = run_in(tmp_path, "payload.blocks=20", "sweep.schemes=ofdm,slm", "sweep.input_dbm=false")
    (chart,) = (
        chart for chart in condition_charts(run, conditions(run)[0]) if chart.name == "constellations"
    )
    assert "its own highest clean point" in chart.caption
    for panel, scheme in zip(chart.panels, ("ofdm", "slm"), strict=True):
        clean = [p.output_dbm for p in run.analyze() if p.scheme == scheme and p.evm_db <= -29.1]
        assert f"{max(clean):.1f} dBm" in panel.title


def test_a_notebook_shows_the_answer_and_keeps_users_text_as_text(run):
    page = run._repr_html_()
    assert all(
        words in page for words in ("most clean power", "SIMULATED", f"<td>{run.best[0].output_dbm:.2f}")
    )
    assert ("<b>" in page, "&lt;b&gt;" in page) == (False, True)
    assert repr(run).endswith("simulated, finished, 6 points>")
    assert "<table" not in Run(run.path, points=[])._repr_html_()
    assert "No point has metrics" in Run(run.path, points=[]).plot()._repr_html_()


def test_plots_are_shown_and_saved_and_replace_nothing(run, tmp_path):
    assert {"comparison", "evm", "mask", "spectra"} < set(run.plot())
    plots = testbed.open_log(run.path).plot(point=np.int64(FILE))
    assert list(plots) == ["spectrum", "evm-time", "am-am", "am-pm", "envelope", "ccdf"]
    page = plots._repr_html_()
    assert (page.count("<img"), page.count("a file has no symbols")) == (6, 2)
    assert plots["ccdf"]._repr_png_().startswith(b"\x89PNG")
    assert [path.read_bytes()[:5] for path in plots.save(tmp_path, "svg")] == [b"<?xml"] * 6
    (axes,) = plots["envelope"].axes
    axes.set_xlim(1, 1.01)
    assert np.diff(axes.lines[0].get_xdata()) == pytest.approx(1e3 / 4e6)  # every sample, in ms
    with pytest.raises(FileExistsError):
        plots.save(tmp_path, "svg")
    with pytest.raises(KeyError, match="a file has no symbols"):
        plots["constellation"]


@pytest.mark.parametrize("point", [6, -1, "3", 1.5, True, (), (0, 1, 2), (0, 9)])
def test_a_wrong_point_is_refused(run, point):
    with pytest.raises(ValueError, match=r"has no point|a point's number"):
        run.plot(point=point)


def test_each_constellation_has_its_own_schemes_symbols_and_figures(tmp_path):
    run = run_in(tmp_path, "payload.blocks=8", "sweep.schemes=ofdm,clipping", "sweep.input_dbm=-3")
    points = run.analyze()
    assert points[0].evm_db < points[1].evm_db - 3  # so that an overlay would draw them in the other order
    charts = {chart.name: chart for chart in condition_charts(run, conditions(run)[0])}
    for panel, name, point in zip(charts["constellations"].panels, ("OFDM", "Clipping"), points, strict=True):
        assert panel.title == f"{name}\n{point.output_dbm:.1f} dBm, EVM {point.evm_db:.1f} dB"
        assert np.array_equal(panel.marks[0].x, look_inside(run, point.index).symbols.real.ravel())
