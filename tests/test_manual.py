"""What the manual points to exists."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert linked == {page.name for page in PAGES[1:]}


def test_the_benchmarks_are_those_that_the_manual_cites_and_what_they_import():
    modules = {path.stem: path.read_text() for path in ROOT.glob("benchmarks/[a-z]*.py")}
    cited = {name for page in PAGES for name in re.findall(r"-m benchmarks\.(\w+)", page.read_text())}
    imports = " ".join(re.findall(r"^ *(?:from|import) benchmarks\b.*", "".join(modules.values()), re.MULTILINE))
    assert cited - modules.keys() == set()
    assert modules.keys() - cited - set(re.findall(r"\w+", imports)) == set()
