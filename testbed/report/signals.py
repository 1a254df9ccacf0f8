"""Figures of single captures and of the frames as sent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from testbed.config.axes import Series, by_curve
from testbed.config.masks import mask_of
from testbed.offline.point import Point, mask_spectrum
from testbed.offline.run import Run, playable_of
from testbed.offline.tables import name_of, printable
from testbed.report.canvas import FLOOR, LIMIT, canvas, legend, look
from testbed.report.sweeps import logarithmic
from waveforms.arrays import Complex, Real
from waveforms.metrics import ccdf
from waveforms.receiver.measurement import Measurement
from waveforms.spectrum import Channels

_SYMBOLS = 6000
_BINS = 512


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The little of one capture that the figures need."""

    point: Point
    symbols: Complex | None  # a file has none
    frequencies_hz: Real
    density_dbm_per_hz: Real
    evm_by_subcarrier_db: Real | None
    channels: Channels
    mask: tuple[Real, Real] | None  # offsets, and the limit there as a density

    @property
    def curve(self) -> Series:
        return Series.of(self.point)


def snapshots(run: Run, points: Sequence[Point], output_dbm: float | None) -> list[Snapshot]:
    """For each curve, the point nearest this output power, or else its highest."""
    found, mask = [], mask_of(run.plan.limits.mask)
    for own in by_curve(points).values():
        point = min(
            own, key=lambda p: abs((p.output_dbm or 0.0) - (1e3 if output_dbm is None else output_dbm))
        )
        measured = run.details(point.index).measurement
        spectrum, channels = measured.spectrum, measured.channels
        shown = np.abs(spectrum.frequencies_hz) <= min(
            measured.usable_bandwidth_hz / 2,
            max(2.6 * channels.spacing_hz, 1.1 * mask.reach_hz if mask else 0.0),
        )
        width = max(int(shown.sum()) // _BINS, 1)
        frequencies_hz, density = (
            values[shown][: shown.sum() // width * width].reshape(-1, width).mean(axis=1)
            for values in (spectrum.frequencies_hz, spectrum.density)
        )
        symbols = evm_db = None
        if isinstance(measured, Measurement):
            symbols, evm_db = measured.symbols.ravel()[:_SYMBOLS].copy(), measured.evm_by_subcarrier_db
        density_db = 10 * np.log10(density + 1e-30)
        limit = None
        if mask and point.mask_margin_db is not None:
            judged = mask_spectrum(mask, measured, playable_of(run, point.waveform, point.modulation))
            limit = mask.curve(judged, 2 * float(frequencies_hz[-1]))
        found.append(Snapshot(point, symbols, frequencies_hz, density_db, evm_db, channels, limit))
    return found


def ccdf_figure(run: Run, points: Sequence[Point]) -> Figure:
    figure, (axes,) = canvas(run.mode)
    played = {point.waveform: Series(point.scheme, False, point.tuning) for point in points}
    for waveform, series in played.items():
        papr_db = playable_of(run, waveform, points[0].modulation).block_papr_db
        axes.plot(*ccdf(papr_db), markevery=0.2, **look(run, series.scheme))
    logarithmic(axes)
    axes.set(xlabel="PAPR of a block, dB", ylabel="Share of blocks")
    legend(axes, run, list(played.values()))
    return figure


def spectra(run: Run, shown: Sequence[Snapshot]) -> Figure:
    figure, (axes,) = canvas(run.mode)
    channels = shown[0].channels
    alike = all(snapshot.channels.bandwidth_hz == channels.bandwidth_hz for snapshot in shown)
    for channel in (-1, 0, 1) if alike else ():
        edges_hz = channels.centre_of(channel) + channels.bandwidth_hz * np.array([-0.5, 0.5])
        axes.axvspan(*edges_hz / 1e6, color="#f3e3d3" if channel else "#dfe9f3", zorder=0, linewidth=0)
    for snapshot in shown:
        axes.plot(
            snapshot.frequencies_hz / 1e6,
            snapshot.density_dbm_per_hz,
            markevery=0.35,
            linewidth=0.8,
            **look(run, snapshot.curve.scheme, snapshot.curve.predistorted),
        )
    # A relative mask moves with the signal, so it is drawn for the one that comes closest.
    closest = min(shown, key=lambda each: np.inf if each.mask is None else each.point.mask_margin_db or 0.0)
    if closest.mask is not None:
        offsets_hz, density = closest.mask
        name = printable(f"mask, for {name_of(run, closest.curve)}" if len(shown) > 1 else "mask")
        axes.plot(offsets_hz / 1e6, 10 * np.log10(density), color=LIMIT, linewidth=1.5, label=name)
    axes.set(xlabel="Offset from the carrier, MHz", ylabel="Power density, dBm/Hz")
    legend(axes, run, [snapshot.curve for snapshot in shown])
    return figure


def constellations(run: Run, snapshots: Sequence[Snapshot]) -> Figure | None:
    # Without its plug-in a scheme's symbols cannot be decoded.
    shown = [(each, each.symbols) for each in snapshots if each.symbols is not None and not each.point.kept]
    if not shown:
        return None
    rows = -(-len(shown) // 6)
    columns = -(-len(shown) // rows)
    figure, panels = canvas(run.mode, columns, rows, (max(1.9 * columns, 3), 2.3 * rows + 0.1))
    reach = 1.15 * max(float(np.quantile(np.abs(symbols.real), 0.999)) for _, symbols in shown)
    for axes, (snapshot, symbols) in zip(panels, shown, strict=False):
        point, colour = snapshot.point, look(run, snapshot.point.scheme)["color"]
        axes.plot(
            symbols.real,
            symbols.imag,
            ".",
            color=colour,
            markersize=2 if (point.evm_db or 0) > -35 else 4,
            markeredgewidth=0,
            rasterized=True,
        )
        title = f"{printable(name_of(run, snapshot.curve))}\n{point.output_dbm:.1f} dBm, EVM {point.evm_db:.1f} dB"
        axes.set(
            xlim=(-reach, reach),
            ylim=(-reach, reach),
            aspect="equal",
            xlabel="I",
            xticks=[-1, 0, 1],
            yticks=[-1, 0, 1],
        )
        axes.set_title(title, fontsize=7.5)
    for axes in panels[::columns]:
        axes.set_ylabel("Q")
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    return figure


def subcarriers(run: Run, shown: Sequence[Snapshot]) -> Figure | None:
    if not (shown := [snapshot for snapshot in shown if snapshot.evm_by_subcarrier_db is not None]):
        return None
    figure, (axes,) = canvas(run.mode)
    for snapshot in shown:
        frame_format = run.frame(snapshot.point.waveform, snapshot.point.modulation).format
        axes.plot(
            frame_format.data_subcarriers - frame_format.numerology.subcarriers // 2,
            np.asarray(snapshot.evm_by_subcarrier_db),
            markevery=0.15,
            **look(run, snapshot.curve.scheme, snapshot.curve.predistorted),
        )
    axes.set(xlabel="Subcarrier, from the carrier", ylabel="EVM, dB")
    legend(axes, run, [snapshot.curve for snapshot in shown])
    return figure


def am_curves(run: Run, points: Sequence[Point]) -> Figure:
    point = max(points, key=lambda p: (p.input_dbm or 0.0) + (p.papr_db or 0.0))
    curves, colour = run.details(point.index).curves, look(run, point.scheme)["color"]
    figure, (gain, phase) = canvas(run.mode, columns=2, size=(11, 3.4))
    gain.plot(
        curves.input_dbm,
        curves.gain_db,
        color=colour,
        label=printable(name_of(run, point)),
    )
    for drop_db, output_dbm, marker in ((1, point.p1db_dbm, "v"), (3, point.p3db_dbm, "s")):
        if output_dbm is not None:
            gain_db = curves.small_signal_gain_db - drop_db
            name = f"P{drop_db}dB: {output_dbm:.2f} dBm out"
            gain.plot(output_dbm - gain_db, gain_db, marker, color=FLOOR, markersize=7, label=name)
    gain.legend()
    phase.plot(curves.input_dbm, curves.phase_deg, color=colour)
    gain.set(xlabel="Instantaneous input power, dBm", ylabel="Gain, dB", title="AM/AM")
    phase.set(xlabel="Instantaneous input power, dBm", ylabel="Phase, degrees", title="AM/PM")
    phase.set_ylim(min(phase.get_ylim()[0], -2), max(phase.get_ylim()[1], 2))
    return figure
