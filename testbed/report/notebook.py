"""A run's answer and figures, as a notebook shows them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path

from captures.atomic import refuse_overwrite
from testbed.figures.condition import condition_charts
from testbed.figures.description import Chart
from testbed.figures.inside import look_inside
from testbed.figures.points import point_charts
from testbed.figures.trends import MOST_CONDITIONS, along_axes
from testbed.offline import headline, tables
from testbed.offline.run import Run
from testbed.report.drawing import Drawing, draw
from testbed.report.pages import Picture, template

_FORMATS = ("pdf", "png", "svg")


class Plots(Mapping[str, Drawing]):
    """Matplotlib figures by name, each drawn when it is first asked for. A notebook shows them all."""

    def __init__(self, charts: Mapping[str, Chart], mode: str, notes: Iterable[str] = ()) -> None:
        self._charts, self._mode, self._notes = charts, mode, list(notes)
        self._drawn: dict[str, Drawing] = {}

    def __getitem__(self, name: str) -> Drawing:
        if name not in self._charts:
            raise KeyError(f"there is no figure {name}; the figures are: {', '.join(self) or 'none'}")
        if not self._charts[name].panels:
            raise KeyError(self._charts[name].caption)
        if name not in self._drawn:
            self._drawn[name] = draw(self._charts[name], self._mode)
        return self._drawn[name]

    def __contains__(self, name: object) -> bool:
        return name in list(self)  # without drawing it

    def __iter__(self) -> Iterator[str]:
        return (name for name, chart in self._charts.items() if chart.panels)

    def __len__(self) -> int:
        return sum(bool(chart.panels) for chart in self._charts.values())

    def __repr__(self) -> str:
        return f"<Plots: {', '.join(self) or 'none'}>"

    def _repr_html_(self) -> str:
        pictures = [
            Picture.of(chart, self[name]) if chart.panels else Picture(chart.caption)
            for name, chart in self._charts.items()
        ]
        return template("plots.html").render(
            pictures=zip(self._charts, pictures, strict=True), notes=self._notes
        )

    def save(self, folder: str | Path, format: str = "pdf", *, force: bool = False) -> list[Path]:
        """One file for each figure, as pdf, png or svg."""
        if format not in _FORMATS:
            raise ValueError(f"figures cannot be saved as {format}; the formats are: {', '.join(_FORMATS)}")
        paths = {name: Path(folder) / f"{name}.{format}" for name in self}
        for path in paths.values():
            refuse_overwrite(path, force)
        for name, path in paths.items():
            self[name].save(path, force)
        return list(paths.values())


def _of_run(run: Run) -> Plots:
    """With several conditions, each name starts with its own, as those of the report's files do."""
    conditions = tables.conditions(run)
    found = along_axes(run)
    found += [(each, chart) for each in conditions[:MOST_CONDITIONS] for chart in condition_charts(run, each)]
    charts = {
        f"{each.slug}-{chart.name}" if len(conditions) > 1 else chart.name: chart for each, chart in found
    }
    notes = [] if charts else ["No point has metrics, so there are no curves."]
    if len(conditions) > MOST_CONDITIONS:
        notes.append(f"These are the figures of the first {MOST_CONDITIONS} of {len(conditions)} conditions.")
    return Plots(charts, run.mode, notes)


def plot(run: Run, point: int | Sequence[int] | None) -> Plots:
    if point is None:
        return _of_run(run)
    indices = list(point) if isinstance(point, Iterable) else [point]
    whole = all(isinstance(index, Integral) and not isinstance(index, bool) for index in indices)
    if not whole or len(indices) not in (1, 2):
        raise ValueError(f"point is a point's number, or a pair of them, not {point!r}")
    charts = point_charts([look_inside(run, int(index)) for index in dict.fromkeys(indices)])
    return Plots({chart.name: chart for chart in charts}, run.mode)


def summary_html(run: Run) -> str:
    sections = [(tables.best_rows(run, each), tables.advice(run, each)) for each in tables.conditions(run)]
    return template("summary.html").render(
        run=run, answer=headline.answer(run), cautions=tables.cautions(run), sections=sections
    )
