"""Blocks marked `python` and `sh` are run, page by page. Long commands and installs are marked `shell`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import dsr_gym
from examples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "docs/tutorials").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|sh|json|csv|text)(?: title=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    )


def run(folder, *command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    """A block with a title is a file, and one of text is output. The others run in order, as one program."""
    program, shown = "import subprocess as _subprocess\n", []
    for language, title, text in blocks(page):
        if title:
            (tmp_path / title).write_text(text, "utf-8")
        elif language == "text":
            shown.append(text)
        else:
            program += text if language == "python" else f"_subprocess.run(['bash', '-ec', {text!r}], check=True)\n"
    printed = run(tmp_path, sys.executable, "-u", "-c", program)
    assert [text for text in shown if text not in printed] == []
    if page.parent.name == "tutorials" and "![" in page.read_text("utf-8"):
        picture = re.search(r"!\[.*\]\((.*)\)\n\Z", page.read_text("utf-8"))[1]
        with Image.open(page.parent / picture) as stored, Image.open(tmp_path / picture) as drawn:
            assert drawn.size == stored.size
            assert len(drawn.convert("RGB").quantize(8).getcolors()) > 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_map_of_the_paper_names_functions_that_exist():
    named = re.findall(r"\[`([\w.]+)`\]\(\.\./(\S+?\.py)\)", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert len(named) > 50
    for name, file in named:
        source = (ROOT / file).read_text("utf-8")
        assert all(re.search(rf"\b(def|class) {part}\b", source) for part in name.split(".")), name


@pytest.mark.slow
def test_the_readmes_table_and_picture_come_from_the_stored_results(tmp_path):
    printed = run(ROOT, sys.executable, "scripts/measurements/headline.py", tmp_path / "drawn.png")
    table, *suites = re.split(r"\n(?=### )", printed)
    assert table in PAGES[0].read_text("utf-8")
    assert "\n".join(suites) in (ROOT / "docs/published.md").read_text("utf-8")
    with Image.open(ROOT / "docs/headline.png") as stored, Image.open(tmp_path / "drawn.png") as drawn:
        assert stored.text["Description"] == drawn.text["Description"] == table


@pytest.mark.slow
def test_the_scripts_to_copy_work(tmp_path):
    printed = run(tmp_path, sys.executable, ROOT / "scripts/train.py", "bistros", "60000")
    assert float(re.match(r"ppo +Evaluation\(mean=([\d.]+)", printed)[1]) > 90
    assert re.search(
        r"dearest-idle +\d+\.\d% of the optimum", run(tmp_path, sys.executable, ROOT / "scripts/leaderboard.py")
    )


def test_the_citation_has_this_version():
    assert f"\nversion: {dsr_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
