"""One self-contained HTML page for one run or several."""

import base64
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from captures.atomic import atomic_write, refuse_overwrite
from captures.log import is_log
from testbed.config.axes import AXES, Condition, under
from testbed.config.reading import differences
from testbed.offline import headline, tables
from testbed.offline.definitions import DEFINITIONS
from testbed.offline.run import Run
from testbed.report import predistortion, signals, sweeps
from testbed.report.canvas import STYLE

_MOST_SECTIONS = 12  # with figures; every one has its table


@dataclass(frozen=True)
class _Picture:
    caption: str
    source: str
    wide: bool


class _Gallery:
    """Turns each figure into a data URL at once, so that none stays in memory."""

    def __init__(self, folder: Path | None, force: bool) -> None:
        self._folder, self._force = folder, force

    def add(self, name: str, caption: str, figure: Figure | None) -> list[_Picture]:
        if figure is None:
            return []
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            refuse_overwrite(self._folder / f"{name}.pdf", self._force)
            with atomic_write(self._folder / f"{name}.pdf") as temporary:
                figure.savefig(temporary, format="pdf", dpi=300)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        wide = figure.get_figwidth() > 7
        figure.clear()
        return [
            _Picture(
                caption, "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode(), wide
            )
        ]


def _section(run: Run, condition: Condition, gallery: _Gallery | None) -> dict[str, Any]:
    section: dict[str, Any] = {
        "title": tables.title_of(run, condition),
        "best": tables.best_rows(run, condition),
        "advice": tables.advice(run, condition),
        "tried": tables.tried_rows(run, condition),
        "equal": tables.equal_power_rows(run, condition),
        "lead": [],
        "pictures": [],
    }
    points = [point for point in tables.shown_points(run, condition) if not point.problem]
    if gallery is None or not points:
        return section

    def add(name: str, caption: str, figure: Figure | None) -> list[_Picture]:
        return gallery.add(f"{condition.slug}-{name}", caption, figure)

    best = under(condition, run.best)
    # The limit that binds most often, or else the first that was judged.
    judged = [
        name
        for name in run.plan.limits.bounds(condition.modulation)
        if any(name not in b.unjudged for b in best)
    ]
    lead = max(judged, key=lambda name: sum(b.limited_by == name for b in best), default="evm")
    target_dbm = tables.common_power_dbm(run, condition)
    shown = signals.snapshots(run, points, target_dbm)
    section["lead"] = add(
        "comparison",
        "Rings mark each scheme's highest clean power.",
        sweeps.comparison(run, points, best, lead),
    )
    near = "near equal output power"
    section["pictures"] = [
        *add(
            "ccdf",
            "Share of blocks at or above a PAPR, as sent. A file is cut into pieces of the same number of symbols.",
            signals.ccdf_figure(run, points),
        ),
        *add(
            "spectra",
            f"Output spectra {near}. Main and adjacent channels are shaded, if all share them.",
            signals.spectra(run, shown),
        ),
        *add("constellations", f"Equalised symbols {near}.", signals.constellations(run, shown)),
        *add("evm", "EVM against output power.", sweeps.evm(run, points)),
        *add("aclr", "ACLR of the worse side against output power.", sweeps.aclr(run, points)),
        *add("mask", "The least margin to the mask, against output power.", sweeps.mask(run, points)),
        *add(
            "errors",
            "Errors against output power. A level without bit errors lies under the bound.",
            sweeps.errors(run, points),
        ),
        *add("efficiency", "Drain efficiency against output power.", sweeps.efficiency(run, points)),
        *add("gain", "Mean gain against output power.", sweeps.gain(run, points)),
        *add(
            "subcarriers",
            f"EVM of each subcarrier, {near}. Where a scheme spreads its symbols, it is that of each symbol.",
            signals.subcarriers(run, shown),
        ),
        *add(
            "spread",
            "ACLR at twice the spacing, worse side; and the band with 99 % of the power.",
            sweeps.spread(run, points),
        ),
        *add(
            "am",
            "The amplifier's curves, from the capture with the highest peaks.",
            signals.am_curves(run, points),
        ),
        *(picture for each in predistortion.figures(run, points, target_dbm) for picture in add(*each)),
    ]
    return section


def _along_axes(run: Run, gallery: _Gallery) -> list[_Picture]:
    """For each axis that has a figure of its own and is swept, one for each setting of the other axes."""
    pictures = []
    for axis in (axis for axis in AXES if axis.title and len(run.plan.sweep.values_of(axis)) > 1):
        others = dict.fromkeys(condition.without(axis) for condition in tables.conditions(run))
        for rest in list(others)[:_MOST_SECTIONS]:
            rows = [best for best in run.best if Condition.of(best).without(axis) == rest]
            what = axis.title.split(",")[0].lower()
            caption = (
                f"Highest clean power, and drain efficiency there, against {what}: {tables.title_of(run, rest)}. "
                "An arrow marks a lower bound."
            )
            pictures += gallery.add(f"{rest.slug}-{axis.name}", caption, sweeps.along(run, rows, axis))
    return pictures


def _across(runs: Sequence[Run], gallery: _Gallery) -> dict[str, Any]:
    latest, pictures = runs[-1], []
    for condition in tables.conditions(latest)[:_MOST_SECTIONS]:
        name, title = condition.slug, tables.title_of(latest, condition)
        caption = f"All runs, {title}. The latest has markers; earlier ones are fainter with age."
        pictures += gallery.add(f"{name}-overlay", caption, sweeps.overlay(runs, condition))
        pictures += gallery.add(
            f"{name}-trend",
            f"Highest clean power over time, {title}.",
            sweeps.trend(runs, condition),
        )
    rows: list[Sequence[str]] = [
        [
            run.name,
            run.path.name,
            run.started[:19].replace("T", " "),
            run.mode,
            run.status,
            "; ".join(differences(latest.setup, run.setup)[:6]),
        ]
        for run in runs
    ]
    heads = ["Run", "Log", "Started, UTC", "Bench", "Status", "Latest → this run"]
    cautions = [f"{run.path.name}: {note}" for run in runs[:-1] for note in tables.cautions(run)]
    return {"table": tables.Rows("Runs", heads, rows), "pictures": pictures, "cautions": cautions}


def write_report(
    runs: Run | Sequence[Run], path: str | Path, *, figures: str | Path | None = None, force: bool = False
) -> Path:
    """The latest run in full, and with several an overlay and a trend. ``figures`` is a folder for PDFs."""
    ordered = sorted([runs] if isinstance(runs, Run) else runs, key=lambda run: run.started)
    path, run = Path(path), ordered[-1]
    if is_log(path):
        raise ValueError(f"{path} is a log; give the report a name of its own, such as report.html")
    refuse_overwrite(path, force)
    gallery = _Gallery(Path(figures) if figures else None, force)
    with rc_context(STYLE):
        sections = [
            _section(run, condition, gallery if n < _MOST_SECTIONS else None)
            for n, condition in enumerate(tables.conditions(run))
        ]
        along = _along_axes(run, gallery)
        across = _across(ordered, gallery) if len(ordered) > 1 else None
    loader = FileSystemLoader(Path(__file__).parent, encoding="utf-8")
    page = Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template("page.html")
    stream = page.stream(
        run=run,
        answer=headline.answer(run),
        cautions=tables.cautions(run),
        tie=tables.tie_note(run),
        costs=tables.costs_note(run),
        sections=sections,
        along=along,
        across=across,
        points=tables.point_rows(run),
        instruments=tables.Rows("Instruments", ["Role", "Identity"], list(run.setup["instruments"].items())),
        setup=json.dumps(run.setup, indent=1, ensure_ascii=False),
        definitions=DEFINITIONS,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(stream)
    return path
