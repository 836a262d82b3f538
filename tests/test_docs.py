import re
import shlex
from pathlib import Path

import pytest

import bayesdoa as bd

ROOT = Path(__file__).resolve().parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in bd.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize(
    "page",
    [pytest.param(README, marks=pytest.mark.slow), ROOT / "docs" / "refined.md"],
    ids=lambda page: page.stem,
)
def test_the_first_example_prints_what_it_shows(page, capsys):
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out == blocks(page, "text")[0]


def test_the_readmes_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks(README, "console")[0].splitlines():
        status, out, error = command(*shlex.split(line)[2:])
        assert (status, bool(out), error) == (0, True, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "docs/arrays.md",
        "docs/calibration.md",
        "docs/parts.md",
        "docs/places.md",
        "docs/priors.md",
        "docs/receivers.md",
        "docs/refined.md",
        "docs/sweeps.md",
    ],
)
def test_the_examples_run(name):
    code, names = blocks(ROOT / name, "python"), {}
    exec("\n".join(code), names)
    assert names["bd"] is bd
