"""What the report and a notebook's output share: templates that escape users' text, and embedded pictures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from testbed.figures.description import Chart
from testbed.report.drawing import Drawing

_ENVIRONMENT = Environment(
    loader=FileSystemLoader(Path(__file__).parent, encoding="utf-8"),
    autoescape=True,
    undefined=StrictUndefined,
)


@dataclass(frozen=True)
class Picture:
    """Without a source, the caption says why there is no figure."""

    caption: str
    source: str = ""
    wide: bool = False

    @classmethod
    def of(cls, chart: Chart, figure: Drawing) -> Self:
        return cls(chart.caption, figure.data_url(), figure.get_figwidth() > 7)


def template(name: str) -> Template:
    return _ENVIRONMENT.get_template(name)
