import json
from pathlib import Path

import numpy as np
import pytest

from keras_minn._cache import default_cache
from keras_minn.folder.writing import check_destination, new_folder, read_report, write_report


def write(out, value, overwrite=False):
    with new_folder(out, overwrite) as folder:
        (folder / "part").mkdir()
        (folder / "part" / f"{value}.txt").write_text("data")
        return write_report(folder, "surrogate", {"value": value})


def test_a_folder_appears_whole_and_is_replaced_only_on_request(tmp_path):
    out = tmp_path / "deep" / "out"
    check_destination(out)
    assert not list(tmp_path.iterdir())
    assert write(out, 1) == read_report(out)
    with pytest.raises(FileExistsError, match="--overwrite"):
        check_destination(out)
    write(out, 2, overwrite=True)
    assert read_report(out)["files"] == ["part/2.txt", "report.json"]
    assert [path.name for path in out.parent.rglob("*.txt")] == ["2.txt"]


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_the_earlier_results(tmp_path, failure):
    write(tmp_path / "out", 1)
    with pytest.raises(failure), new_folder(tmp_path / "out", overwrite=True) as folder:
        (folder / "half").touch()
        raise failure
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert read_report(tmp_path / "out")["value"] == 1


@pytest.mark.parametrize("name", ["thesis.tex", "report.json"])
def test_other_folders_are_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"test_error": 0.1}')
    with pytest.raises(FileExistsError, match="never overwritten"):
        check_destination(tmp_path, overwrite=True)


def test_files_added_to_a_result_folder_are_never_deleted(tmp_path):
    write(tmp_path / "out", 1)
    (tmp_path / "out" / "part" / "notes.md").touch()
    with pytest.raises(FileExistsError, match=r"part/notes\.md"):
        check_destination(tmp_path / "out", overwrite=True)


def test_results_survive_a_destination_taken_meanwhile(tmp_path):
    with pytest.raises(FileExistsError, match="are kept in") as refusal, new_folder(tmp_path / "out") as folder:
        write_report(folder, "surrogate", {"value": 2})
        (tmp_path / "out").mkdir()
        write_report(tmp_path / "out", "surrogate", {"value": 1})
    check_destination(tmp_path / "out", overwrite=True)  # clears leftovers, which these are not
    kept = str(refusal.value).partition("are kept in ")[2]
    assert [read_report(path)["value"] for path in (tmp_path / "out", kept)] == [1, 2]


def test_an_empty_folder_is_filled_also_through_a_link(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "empty")
    write(tmp_path / "link", 1)
    assert read_report(tmp_path / "empty")["value"] == 1


def test_impossible_destinations_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileExistsError, match="working directory"):
        check_destination(".")
    Path("file").touch()
    with pytest.raises(FileExistsError, match="not a folder"):
        check_destination("file", overwrite=True)
    with pytest.raises(OSError, match="cannot write"):
        check_destination("file/out")


def test_reports_are_strict_json_without_paths(tmp_path):
    contents = {"nan": np.float32("nan"), "array": np.arange(2), "mesh": tmp_path / "m.msh", "format": "x"}
    write_report(tmp_path, "surrogate", contents)
    report = read_report(tmp_path)
    assert (report["nan"], report["array"], report["mesh"]) == (None, [0, 1], "m.msh")


def test_a_newer_format_is_refused(tmp_path):
    report = write_report(tmp_path, "surrogate", {})
    (tmp_path / "report.json").write_text(json.dumps(report | {"format_version": 99}))
    with pytest.raises(ValueError, match="upgrade keras-minn"):
        read_report(tmp_path)


def test_the_cache_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("KERAS_MINN_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert default_cache() == tmp_path / ".cache" / "keras-minn"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert default_cache() == tmp_path / "keras-minn"
    monkeypatch.setenv("KERAS_MINN_CACHE", "mine")
    assert default_cache() == Path("mine")
