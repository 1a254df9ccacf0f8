"""The figures, drawn from the results alone."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.paper.rivals import CONDITIONS
from testbed.paper.setting import CURVES, MODULATIONS, VARIANTS, curve_style


def papr_figure(results: dict[str, Any]) -> Figure:
    """The whole CCDF above, and below it the two decibels in which the schemes differ."""
    figure, panels = _panels(rows=2)
    study, floor = results["papr"], min(max(1e-4, 1 / results["blocks"]), 1e-2)
    views = product([("", (4, 12)), (", close up", (4.9, 6.9))], MODULATIONS.items())
    for panel, ((remark, limits), (modulation, title)) in zip(panels, views, strict=True):
        for index, curve in enumerate(CURVES):
            ccdf = np.array(study[modulation][curve]["ccdf"])
            # The first zero is drawn below the axes, so that a cliff shows as one.
            shown = slice(np.count_nonzero(ccdf) + 1)
            line = np.maximum(ccdf, floor / 10)[shown]
            panel.semilogy(study["thresholds_db"][shown], line, **_line(curve, markevery=(index / 50, 0.2)))
        panel.set(title=title + remark, xlabel="Threshold (dB)", xlim=limits, ylim=(floor, 1.3))
    for panel in panels[::3]:
        panel.set_ylabel("Pr(block PAPR > threshold)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def fading_figure(results: dict[str, Any]) -> Figure:
    figure, panels = _panels()
    snr_db = results["fading"]["snr_db"]
    for panel, (modulation, title) in zip(panels, MODULATIONS.items(), strict=True):
        study = results["fading"][modulation]
        panel.semilogy(snr_db, study["theory"], color="#BBBBBB", linewidth=4, label="Theory, one tap")
        for index, (curve, points) in enumerate(study["curves"].items()):
            mean = np.array(points["mean"])
            # The curves coincide, so their markers take turns.
            panel.plot(snr_db, np.where(mean > 0, mean, np.nan), markevery=(index % 5, 5), **_line(curve))
        ofdm = {key: np.array(values) for key, values in study["curves"]["ofdm"].items()}
        spread = 1.96 * ofdm["standard_error"]
        panel.set_ylim(panel.get_ylim())  # an interval that reaches zero must not stretch the axis
        panel.vlines(snr_db, np.maximum(ofdm["mean"] - spread, 1e-30), ofdm["mean"] + spread, "black", lw=0.8)
        panel.set(title=title, xlabel="Mean SNR on a subcarrier (dB)", ylabel=study["metric"].upper())
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def ici_figure(results: dict[str, Any]) -> Figure:
    figure, (block, sampling, eigen) = _panels()
    study = results["ici"]
    papr_db, ici_db = np.array(study["block"]["papr_db"]), np.array(study["block"]["ici_db"])
    block.plot(papr_db, ici_db, ".", color="#BBBBBB", markersize=3, label="Each angle")
    order = np.argsort(papr_db)
    block.step(
        papr_db[order], np.minimum.accumulate(ici_db[order]), "#555555", where="post", label="Best trade-off"
    )
    marked = {"ofdm": 0, "da-frfdm": study["block"]["algorithm_1_m"], "da-frfdm-exhaustive": papr_db.argmin()}
    for curve, m in marked.items():
        block.plot(papr_db[m], ici_db[m], **_line(curve, linestyle="none", markersize=8))
    block.set(title="One Gaussian block", xlabel="PAPR (dB)", ylabel="ICI (dB of received power)")
    block.set_ylim(top=ici_db.max() + 0.35 * np.ptp(ici_db))

    rates = 1e3 * np.array(study["time_chirp_rad"])
    colour = curve_style("da-frfdm").colour
    sampling.plot(rates, study["with_theta_ici_db"], color=colour, label="With θ, as sent")
    sampling.plot(rates, study["without_theta_ici_db"], "--", color=colour, label="Without θ")
    sampling.set(title="Sampling DFrFT", xlabel="cot α·Ts² (mrad)", ylabel="Mean ICI (dB)")
    turns = np.array(study["eigen_alpha_rad"]) / np.pi
    eigen.plot(
        turns,
        study["eigen_ici_db"],
        color=curve_style("da-frfdm-eigen").colour,
        label="One tap",
    )
    eigen.set(title="Eigenvector DFrFT", xlabel="α/π", ylabel="Mean ICI (dB)")
    for panel, at in ((sampling, 0), (eigen, 0.5)):
        panel.plot(at, study["expected_ofdm_ici_db"], **_line("ofdm", linestyle="none"))
    block.legend(fontsize="small", ncols=2, loc="upper center", columnspacing=0.8)
    sampling.legend(fontsize="small")
    eigen.legend(fontsize="small")
    return figure


def rivals_figure(results: dict[str, Any]) -> Figure:
    study, figure = results["rivals"], Figure(figsize=(11, 4.3), layout="constrained")
    sizes, panels = study["subcarriers"], figure.subplots(1, len(CONDITIONS), sharey=True, squeeze=False)[0]
    for panel, (name, condition) in zip(panels, CONDITIONS.items(), strict=True):
        for curve, found in study["curves"].items():
            leading = curve in ("da-frfdm-exhaustive", "dft-s-ofdm")
            width = {"linewidth": 2.4, "markersize": 8, "zorder": 1.9} if leading else {}
            panel.plot(sizes, found[name]["gain_db"], **_line(curve, **width))
        panel.set(title=condition.title, xlabel="Subcarriers", xscale="log")
        panel.set_xticks(sizes, [str(size) for size in sizes])
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("More clean power than plain OFDM (dB)")
    rough = "" if study["resolved"] else ". Too few blocks: the figures are rough"
    figure.suptitle(
        f"Simulated 64-QAM at 3.5 % EVM. Each scheme has crest-factor reduction where that helps it{rough}",
        fontsize="medium",
    )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panels(rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(12.5, 1 + 3.6 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, 3, 1 + position) for position in range(3 * rows)]
    for panel in panels:
        panel.grid(alpha=0.3)
    return figure, panels


def _line(curve: str, **changes: Any) -> dict[str, Any]:
    style, variant = curve_style(curve), curve in VARIANTS
    return {
        "label": style.label,
        "color": style.colour,
        "marker": style.marker,
        "markersize": 5,
        "linewidth": 1.2,
        "linestyle": "--" if variant else "-",
        "markerfacecolor": "white" if variant else style.colour,
        **changes,
    }
