"""From a study file to a design that CalculiX confirms, through the four commands."""

import json
import shutil
import sys
from pathlib import Path

import meshio
import pytest

from benchmarks.study import BRACKET
from keras_minn.cli import main
from tests.keras_minn.search.machine import counted_machine

pytest.importorskip("gmsh")
pytest.importorskip("pyvista_frd")
pytestmark = pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")


def test_the_solver_confirms_a_light_bracket(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(BRACKET, tmp_path / "bracket"))
    text = Path("study.toml").read_text().replace('"python"', json.dumps(sys.executable))
    Path("study.toml").write_text(text.replace('"S355", ', "").replace("[sensitivity]\nof", "# "))
    for command in (
        "plan study.toml --count 14 --out design.csv",
        "solve study.toml design.csv --out runs",
        "train runs --out model --time 5",
        "study model study.toml --out answers --solve 3",
    ):
        assert main([*command.split(), "--quiet"], counted_machine()) == 0
    best = json.loads(Path("answers/study.json").read_text())["optimize"]
    solved = best["solved"]
    assert best["feasible"] and solved["peak"] <= 240 and solved["sag"] <= 0.9
    assert best["inputs"]["material"] == "Al6082" and solved["mass"] < 36

    # Beam theory, for the arm beyond the fillet; the hole and the root add to it.
    thickness, fillet = best["inputs"]["thickness"], best["inputs"]["fillet"]
    by_beam = 450 * (56 - fillet) ** 3 / (3 * 70e3 * 20 * thickness**3 / 12)
    assert by_beam < solved["sag"] < 2 * by_beam
    winner = meshio.read("answers/optimum.vtu")
    assert -winner.point_data["DISP"][:, 2].min() == pytest.approx(solved["sag"], 0.02)
    assert not any("bracket.py" in path.read_text(errors="ignore") for path in Path("answers").iterdir())
