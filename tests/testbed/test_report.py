import json
import os
import re
import shutil
import subprocess

import pytest

from drivers.simulation.instruments import SimSource
from tests.testbed.helpers import COARSE, SMALL, command, run_in

MARKUP = '<img src=x onerror="document.title=1"><b>$x$'
# Run by the browser in a copy of the page, whose own policy forbids scripts.
PROBE = """<script>onload = () => document.body.append("PROBE" + JSON.stringify({
  broken: [...document.images].filter(image => !image.naturalWidth).length,
  images: document.images.length,
  fetched: performance.getEntriesByType("resource").length,
  firstPlotEnds: document.images[0].getBoundingClientRect().bottom,
  overflows: document.documentElement.scrollWidth > innerWidth,
  bold: document.querySelectorAll("b").length,
  answer: document.getElementById("answer").textContent,
}) + "END")</script>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    plan = (
        *SMALL,
        COARSE,
        "sweep.input_dbm=[0,3,6]",
        f"name={MARKUP}",
        "sweep.predistortion=[false,true]",
        "predistortion.iterations=1",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimSource, "identity", lambda _: MARKUP)
        for seed in (1, 2):
            run_in(folder, *plan, f"simulation.seed={seed}", name=f"{seed}.h5")
    command("report", folder, "-o", folder / "report.html", "--figures", folder / "figures")
    return folder / "report.html"


@pytest.mark.xdist_group("report")
def test_the_page_is_whole_and_users_text_stays_text(report):
    page = report.read_text("utf-8")
    assert all(words in page for words in ("SIMULATED", "SLM + DPD", "Across runs", "DA-FrFDM and SLM tie"))
    assert "<b>" not in page
    assert page.count("&lt;img src=x") >= 4
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    figures = {path.stem.split("MHz-")[1] for path in (report.parent / "figures").glob("*.pdf")}
    assert {
        "comparison",
        "ccdf",
        "spectra",
        "constellations",
        "evm",
        "aclr",
        "errors",
        "am",
        "spread",
        "overlay",
        "trend",
    } <= figures


@pytest.mark.xdist_group("report")
def test_in_a_browser_the_answer_is_on_the_first_screen_and_nothing_is_fetched(report, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on the PATH")
    page = re.sub(
        '<meta http-equiv="Content-Security-Policy"[^>]*>', lambda _: PROBE, report.read_text("utf-8")
    )
    (tmp_path / "page.html").write_text(page, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1280,900 --dump-dom"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [
        browser,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "page.html").as_uri(),
    ]
    dom = subprocess.run(words, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(re.search(r"PROBE(\{.*\})END", dom)[1])
    assert (seen["broken"], seen["fetched"], seen["bold"], seen["overflows"], seen["images"]) == (
        0,
        0,
        0,
        False,
        17,
    )
    assert seen["firstPlotEnds"] < 768
    assert "gives the most clean power" in seen["answer"]


def test_a_report_never_replaces_a_log(tmp_path):
    run = run_in(tmp_path, *SMALL, "sweep.input_dbm=0")
    assert "is a log" in command("report", run.path, "-o", run.path, "--force", status=2).stderr
