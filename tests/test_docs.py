import json
import re
from pathlib import Path

import fem
import keras_minn as minn
from benchmarks import paper_tables

ROOT = Path(__file__).resolve().parents[1]


def test_the_papers_tables_match_the_reports():
    assert paper_tables.page() == (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("api-*.md"))
    for package in (fem, minn):
        for name in package.__all__:
            assert re.search(rf"^::: {package.__name__}\.{name}\b", pages, re.MULTILINE), name


def test_the_tutorials_are_stored_with_their_pictures_and_no_local_path():
    notebooks = sorted((ROOT / "tutorials").glob("*.ipynb"))
    assert len(notebooks) == 8
    for path in notebooks:
        cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
        outputs = [output for cell in cells for output in cell["outputs"]]
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), path.name
        assert any("image/png" in output.get("data", {}) for output in outputs), path.name
        assert not any(re.search(r"/(tmp|home|Users)/", "".join(output.get("text", ""))) for output in outputs)


def test_the_manuals_navigation_lists_every_page():
    listed = re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))
