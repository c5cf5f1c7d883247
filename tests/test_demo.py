"""The demo's set-up, solver and folder. `test_readme.py` runs it whole."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.search import families
from tutorials import demo

MAKEFILE = Path(__file__).resolve().parents[1] / "Makefile"


def make_demo(folder, status):
    """In an environment whose pip prints 500 lines, and ends with `status`."""
    programs = folder / ".venv" / "bin"
    programs.mkdir(parents=True, exist_ok=True)
    script = f'#!/bin/sh\n[ "$2" = pip ] || exec echo the demo\necho "$@"; seq 500; exit {status}\n'
    for name in ("python", "pip"):
        (programs / name).write_text(script)
        (programs / name).chmod(0o755)
    if not (folder / "pyproject.toml").exists():
        (folder / "pyproject.toml").touch()
    command = ["make", "--no-print-directory", "--file", MAKEFILE, "--assume-old=system", "VENV=.venv", "demo"]
    return subprocess.run(command, cwd=folder, env=os.environ | {"MAKEFLAGS": ""}, capture_output=True, text=True)


def test_set_up_prints_a_line_installs_no_extra_and_happens_once(tmp_path):
    done = make_demo(tmp_path, 0)
    step, after = done.stdout.splitlines()
    assert step.startswith("Installing") and after == "the demo" and not done.stderr
    log = (tmp_path / ".venv" / "setup.log").read_text().splitlines()
    assert log[0] == "-m pip install --editable ." and len(log) == 501
    assert make_demo(tmp_path, 0).stdout == "the demo\n"


def test_a_failed_step_shows_its_end_and_is_tried_again(tmp_path):
    done = make_demo(tmp_path, 1)
    assert done.returncode and "the demo" not in done.stdout
    assert "499\n500\n" in done.stderr and ".venv/setup.log" in done.stderr and len(done.stderr.splitlines()) < 40
    assert make_demo(tmp_path, 0).stdout.startswith("Installing")


def test_the_solver_agrees_with_the_formula_for_a_fin():
    grid, (power, conductivity, cooling) = fem.Mesh.grid(5, 100), (300, 50, 120)
    space = fem.FESpace(fem.Mesh(grid.points * (0.002, 0.1), grid.cells))
    (heating,) = demo.solve(space, np.array([[0.001, power, conductivity, cooling]]))
    decay = np.sqrt(2 * cooling / (conductivity * 0.002))
    foot = power / (conductivity * 0.002 * decay + cooling * 0.002)
    np.testing.assert_allclose(heating, foot * np.exp(-decay * space.nodes[:, 1]), atol=0.01 * foot)


def test_the_demos_runs_are_enough_for_under_two_percent(monkeypatch):
    """Without the networks, training ends when the regressions have converged, however slow the machine is."""
    monkeypatch.setattr(families, "FAMILIES", [family for family in families.FAMILIES if not family.network])
    space, (designs, _) = demo.heat_sink(0.004), demo.draw_designs()
    train, test = fem.Dataset(designs, demo.solve(space, designs), None, space).split(240)
    predictions = minn.fit_surrogate(train, 600, verbose=0)(test.inputs).numpy()
    assert np.mean(space.norm(predictions - test.outputs) / space.norm(test.outputs)) < 0.02


def test_the_demo_replaces_only_its_own_files(tmp_path):
    (tmp_path / "design.csv").touch()
    with pytest.raises(SystemExit, match=r"design\.csv exists"):
        demo.claim(tmp_path)
    demo.claim(tmp_path / "demo")
    (tmp_path / "demo" / "design.csv").touch()
    demo.claim(tmp_path / "demo")
