import re
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks import paper_tables

ROOT = Path(__file__).resolve().parents[1]


def test_the_readme_example(tmp_path, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    # As printed it runs for minutes, so only its sizes change.
    for large, small in {
        "0.03, 0.06, 0.12": "0.1, 0.14, 0.2",
        "600": "120",
        "500": "100",
        "=100": "=10",
    }.items():
        assert code.count(large) == 1
        code = code.replace(large, small)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    test, norm, exported = names["test"], names["fine"].norm, tf.saved_model.load("surrogate")
    predictions = exported.serve(test.inputs.astype("float32")).numpy()
    by_mean = norm(names["train"].outputs.mean(axis=0) - test.outputs) / norm(test.outputs)
    assert np.mean(norm(predictions - test.outputs) / norm(test.outputs)) < 0.7 * by_mean.mean()


def test_the_papers_tables_match_the_reports():
    assert paper_tables.page() == (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
