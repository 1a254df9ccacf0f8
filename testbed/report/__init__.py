"""One self-contained HTML page for one run or several."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from captures.atomic import atomic_write, refuse_overwrite
from captures.log import is_log
from testbed.config.axes import Condition
from testbed.config.reading import differences
from testbed.figures.condition import condition_charts
from testbed.figures.description import Chart
from testbed.figures.trends import MOST_CONDITIONS, along_axes, overlay, trend
from testbed.offline import headline, tables
from testbed.offline.definitions import DEFINITIONS
from testbed.offline.run import Run
from testbed.report.drawing import draw
from testbed.report.pages import Picture, template


class _Gallery:
    """Turns each figure into a data URL at once, so that none stays in memory."""

    def __init__(self, mode: str, folder: Path | None, force: bool) -> None:
        self._mode, self._folder, self._force = mode, folder, force

    def add(self, condition: Condition, chart: Chart) -> Picture:
        if not chart.panels:
            return Picture(chart.caption)
        figure = draw(chart, self._mode)
        if self._folder:
            figure.save(self._folder / f"{condition.slug}-{chart.name}.pdf", self._force)
        picture = Picture.of(chart, figure)
        figure.clear()
        return picture


def _section(run: Run, condition: Condition, gallery: _Gallery | None) -> dict[str, Any]:
    pictures = (
        [gallery.add(condition, chart) for chart in condition_charts(run, condition)] if gallery else []
    )
    return {
        "title": tables.title_of(run, condition),
        "best": tables.best_rows(run, condition),
        "advice": tables.advice(run, condition),
        "tried": tables.tried_rows(run, condition),
        "equal": tables.equal_power_rows(run, condition),
        "lead": pictures[:1],
        "pictures": pictures[1:],
    }


def _across(runs: Sequence[Run], gallery: _Gallery) -> dict[str, Any]:
    latest = runs[-1]
    pictures = [
        gallery.add(condition, chart)
        for condition in tables.conditions(latest)[:MOST_CONDITIONS]
        for chart in (overlay(runs, condition), trend(runs, condition))
    ]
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
    gallery = _Gallery(run.mode, Path(figures) if figures else None, force)
    sections = [
        _section(run, condition, gallery if n < MOST_CONDITIONS else None)
        for n, condition in enumerate(tables.conditions(run))
    ]
    along = [gallery.add(*each) for each in along_axes(run)]
    across = _across(ordered, gallery) if len(ordered) > 1 else None
    stream = template("page.html").stream(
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
