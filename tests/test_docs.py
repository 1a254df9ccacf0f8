"""The examples in the docs run, and the references are complete."""

import re
import tomllib
from pathlib import Path

import pytest

from testbed.config.plan import Plan
from testbed.config.reading import validate
from tests.compatibility.surface import result_keys, toml_keys
from tests.pages import BLOCK, run_examples
from tests.testbed.helpers import command

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text("utf-8") for path in sorted((ROOT / "docs").glob("*.md"))}


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(PAGES[page], command)


def test_the_plans_example_variants_are_valid():
    tree = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGES["plan.md"], re.DOTALL)[1])
    sweep = {"schemes": list(tree["schemes"]), "frequencies_hz": 1e9, "input_dbm": 0}
    assert (
        validate(Plan, tree | {"sweep": sweep}, "plan.md")
        .frame_format("slm-1560", "qpsk")
        .make_scheme()
        .side_bits
        == 11
    )


def test_every_key_is_documented():
    words = set(re.findall(r"\w+", " ".join(re.findall("`[^`\n]+`", "\n".join(PAGES.values())))))
    assert [key for key in [*toml_keys(), *result_keys()] if key.split(".")[-1] not in words] == []


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [name for name in PAGES if f"docs/{name}" not in readme] == []
    for folder, text in [(ROOT, readme), *((ROOT / "docs", text) for text in PAGES.values())]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (folder / target).exists(), target
