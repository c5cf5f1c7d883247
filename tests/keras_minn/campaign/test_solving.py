import json
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import keras_minn as minn
from keras_minn.campaign import runs as folder_of_runs
from keras_minn.campaign.runs import Runs
from keras_minn.cli import main

# It fails in another way for each negative x, and notes each start.
SCRIPT = """
import json, pathlib, subprocess, sys
x, out = float(sys.argv[1]), pathlib.Path(sys.argv[2])
with open(pathlib.Path(__file__).with_name("starts"), "a") as starts:
    print(x, file=starts)
print(json.dumps(sys.argv[3:]))
if x == -1:
    sys.exit(3)
if x == -4:
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
    pathlib.Path("child").write_text(str(child.pid))
    child.wait()
if x != -2:
    (out / "numbers.csv").write_text(f"square,cube\\n{x * x},{'nan' if x == -3 else x**3}\\n")
    pathlib.Path("half.txt").write_text(str(x / 2))
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.py").write_text(SCRIPT)


def study(*more):
    return {"solver": {"command": [sys.executable, "-S", "run.py", "{x}", "{out}", *more], "outputs": ["numbers.csv"]}}


def starts():
    return sorted(map(float, Path("starts").read_text().split()))


def test_failures_are_recorded_and_the_rest_is_a_dataset():
    file = study()
    file["solver"]["outputs"].append("half.txt")
    with pytest.warns(UserWarning, match="3 of 6 runs failed.*status 3.*solver.log"):
        runs = minn.solve(file, {"x": [0.5, -1, 1.5, -2, -3, 2.5]}, "runs", jobs=2, verbose=0)
    causes = ["it ended with status 3", "it left no numbers.csv", "numbers.csv holds NaN or infinity"]
    assert [(run.number, run.failure) for run in runs.failed] == list(zip((2, 4, 5), causes, strict=True))
    data = runs.dataset()
    x = np.array([[0.5], [1.5], [2.5]])
    np.testing.assert_array_equal(data.inputs, x)
    np.testing.assert_equal(data.outputs, {"square": x**2, "cube": x**3, "half": x / 2})
    assert len(list(Path("runs").glob("*/numbers.csv"))) == 3
    assert not any("run.py" in path.read_text() for path in Path("runs").rglob("*.*"))


def test_a_value_is_one_argument_and_meets_no_shell():
    words = ["a b", "$HOME; echo *", "{x}", 'say "so"']
    runs = minn.solve(study("{word}", "{{{x}}}"), {"x": [1, 2, 3, 4], "word": words}, "runs", verbose=0)
    logs = [json.loads((runs.folder / run.path / "solver.log").read_text()) for run in runs.solved]
    assert logs == [[word, f"{{{k}}}"] for k, word in enumerate(words, 1)]


def test_the_time_limit_ends_a_run_with_its_children():
    with pytest.raises(RuntimeError, match="time limit of 2 s"):
        minn.solve(study(), {"x": [-4]}, "runs", timeout=2, verbose=0)
    child = int(Path("runs/failed/run_0001/child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_it_goes_on_after_an_interruption_and_adds_new_rows(monkeypatch):
    design = {"x": [1, -1, 2, -4]}
    record = folder_of_runs.record

    def interrupt_after_two(folder, run):
        record(folder, run)
        if run.number == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder_of_runs, "record", interrupt_after_two)
        minn.solve(study(), design, "runs", jobs=1, verbose=0)
    assert sorted(path.name for path in Path("runs").glob("run_*")) == ["run_0001", "run_0003"]
    Path("starts").unlink()
    Path("runs/run_0004").mkdir()  # as a killed process leaves it
    runs = minn.solve(study(), {"x": [5, 2, -1, 6, 1, 1]}, "runs", verbose=0)
    assert starts() == [1, 5, 6]
    assert sorted(runs.dataset().inputs.ravel()) == [1, 1, 2, 5, 6]
    minn.solve(study(), {"x": [-1, 2]}, "runs", retry=True, verbose=0)
    assert starts() == [-1, 1, 5, 6]
    assert len(minn.solve(study(), {"x": [2]}, "runs", overwrite=True, verbose=0).solved) == 1


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        runs = minn.solve(study(), {"x": [1, 2, 3]}, "runs", scheduler=cluster.scheduler_address, verbose=0)
    assert runs.dataset().outputs["cube"].ravel().tolist() == [1, 8, 27]


def test_the_command_reads_a_spreadsheets_table(capsys):
    command = json.dumps(study("{hole}")["solver"]["command"])
    Path("a.toml").write_text(f"[inputs]\nx = [1, 2]\nhole = 8\n[solver]\ncommand = {command}\noutputs = 'half.txt'")
    Path("d.csv").write_text("Case;X [mm];notes\nfirst;1,5;\nsecond;2,25;thin\n")
    assert main(["solve", "a.toml", "d.csv", "--out", "runs", "--quiet"]) == 0
    assert Path("runs/design.csv").read_text() == "run,x,hole\n1,1.5,8\n2,2.25,8\n"
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("change", "design", "words"),
    [
        ({"command": "python run.py"}, {"x": [1]}, "`solver.command` must be a list"),
        ({"command": ["no-such-solver", "{x}"]}, {"x": [1]}, "no program that can be run"),
        ({"command": ["{x}"]}, {"x": ["ls"]}, "may not choose"),
        ({"command": [sys.executable, "{thikness}"]}, {"thickness": [1]}, "Did you mean 'thickness'"),
        ({"outputs": ["../a.csv"]}, {"x": [1]}, "inside the folder"),
        ({"ouputs": []}, {"x": [1]}, "Did you mean 'outputs'"),
        ({}, {"x": [1, float("nan")]}, "Row 2 has no value"),
    ],
)
def test_mistakes_are_found_before_any_run(change, design, words):
    with pytest.raises(ValueError, match=words):
        minn.solve({"solver": study()["solver"] | change}, design, "runs")
    assert not Path("runs").exists()


def test_other_files_and_other_campaigns_are_kept():
    with pytest.raises(FileExistsError, match="never written"):
        minn.solve(study(), {"x": [1]}, ".", overwrite=True)
    minn.solve(study(), {"x": [1]}, "runs", verbose=0)
    with pytest.raises(ValueError, match="have the inputs"):
        minn.solve(study(), {"x": [1], "y": [2]}, "runs")
    with pytest.warns(UserWarning, match="another command"):
        minn.solve(study("--fine"), {"x": [1]}, "runs", verbose=0)


def test_the_first_format_is_read(fixtures):
    runs = Runs.read(fixtures / "solved_runs_v1")
    assert [run.inputs for run in runs.failed] == [{"x": -1}]
    assert runs.dataset().outputs["square"].ravel().tolist() == [1, 4, 9]
