"""The manual's commands and snippets run, and it names every setting and figure."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sumo_bridge
from helpers import ROOT, cli
from sumo_bridge.common.settings import setting_keys
from sumo_bridge.results.measures import MEASURES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
EXAMPLES = ROOT / "scripts/examples"


def blocks(page):
    return re.findall(r"^```(sh|python|toml|csv|xml)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    """A block that opens with a file name in a comment is saved under it. The others run, in order."""
    path = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page):
        if name := re.match(r"(?:#|<!--) (\S+\.\w+)(?: -->)?\n", code):
            (tmp_path / name[1]).write_text(code)
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(command, cwd=tmp_path, env=path, capture_output=True, text=True)
        assert done.returncode == 0, code + done.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [re.sub("[?,:.]", "", own.lower()).replace(" ", "-") for own in headings], (
                    page,
                    anchor,
                )


def test_every_setting_and_figure_is_documented():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    outputs = (ROOT / "docs/reference/outputs.md").read_text()
    settings = (key.replace("diagram.managed", "diagram.gp") for key in setting_keys())
    assert [key for key in settings if f"`{key}`" not in reference] == []
    assert [key for key in MEASURES if f"`{re.sub('quarter.', 'quarterN', key)}`" not in outputs] == []


def test_the_python_reference_has_every_call_and_keyword():
    lines = (ROOT / "docs/reference/commands.md").read_text().splitlines()
    calls = filter(inspect.isfunction, (getattr(sumo_bridge, name) for name in sumo_bridge.__all__))
    for call in calls:
        (row,) = (line for line in lines if line.startswith(f"| `{call.__name__}("))
        shared = [line for line in lines for group in ("ROAD", "WORK") if group in row and f"| {group}:" in line]
        words = {*re.findall(r"\w+", " ".join([row, *shared])), "force", "command"}
        assert inspect.signature(call).parameters.keys() <= words, call.__name__


@pytest.mark.slow
def test_the_example_programs(gated, tmp_path):
    printed = cli("solve", "--model", "own_model:Roomy:power=2", cwd=EXAMPLES).stdout
    assert re.search(r"link 1 -> link 4 +0\.100000", printed)
    command = [sys.executable, EXAMPLES / "own_script.py", gated, tmp_path]
    assert re.search(r"2\d% of the traffic", subprocess.check_output(command, text=True))
