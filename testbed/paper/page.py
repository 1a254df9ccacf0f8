"""Write the figures, and the page that holds them."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from testbed.paper import figures, rivals
from testbed.paper.setting import CURVES, MODULATIONS, curve_style


def write_page(folder: Path, results: dict[str, Any]) -> None:
    drawings = {
        "papr": figures.papr_figure,
        "fading": figures.fading_figure,
        "ici": figures.ici_figure,
        "rivals": figures.rivals_figure,
    }
    images = {}
    for name, draw in drawings.items():
        figure = draw(results)
        figure.savefig(folder / f"{name}.pdf")
        figure.set_layout_engine(None)  # the layout is done, and would cost another drawing
        figure.savefig(folder / f"{name}.png", dpi=150)
        images[name] = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(files("testbed.paper").joinpath("page.html").read_text("utf-8"))
    labels = {curve: curve_style(curve).label for curve in CURVES}
    rival_labels = {curve: curve_style(curve).label for curve in rivals.RIVALS}
    page = template.render(
        results,
        images=images,
        labels=labels,
        modulations=MODULATIONS,
        rival_labels=rival_labels,
        conditions=rivals.CONDITIONS,
    )
    (folder / "index.html").write_text(page, encoding="utf-8")
