"""The Python examples of each page run, in order, in an empty folder. Links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from itrim_dask._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(<!-- not run: .*? -->\n)?```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = [code for skipped, code in EXAMPLE.findall(page.read_text()) if not skipped]
    assert examples
    namespace = {"__name__": "example"}
    for code in examples:
        exec(compile(code, page.name, "exec"), namespace)


def test_the_commands_of_the_guide_find_the_planted_faults(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs/guide.md"
    test_examples_run(page, tmp_path, monkeypatch)
    for command in re.findall(r"^itrim (.*)", page.read_text(), re.MULTILINE):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(command, comments=True))
        printed, told = capsys.readouterr()
        assert ended.value.code == 0 and "Warning" not in told, told
        if share := re.search(r"outliers .*?([\d.]+)% of valid rows", printed):
            assert 0.8 < float(share[1]) < 2.5, command  # 1% or 2% are planted
    assert printed.count("passed") == 4  # the history of the nights


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name} links to {path}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
