import base64
import http.client
import json
import signal
import subprocess
import sys
from urllib.parse import urlencode

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from benchmarks.browser import serving
from keras_minn.cli import main
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.trust import read_trust
from tests.keras_minn.explore import block

pytest.importorskip("plotly")


@pytest.fixture(scope="module")
def server(fixtures):
    with serving(fixtures / block.FOLDER) as server:
        yield server


def get(port, address, headers=(), **question):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(
        "GET", address + f"?{urlencode({'q': json.dumps(question)})}" * bool(question), None, {**dict(headers)}
    )
    response = connection.getresponse()
    answer = response.status, response.read()
    connection.close()
    return answer


def frame(server, **question):
    status, body = get(server.server_port, "/frame", **question)
    assert status == 200, body
    return json.loads(body)


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), "<f8")


def test_a_frame_holds_the_prediction_its_truth_and_their_error(server, fixtures):
    test = fem.Dataset.load(fixtures / block.FOLDER / "test.npz")
    found, truth = minn.load(fixtures / block.FOLDER).predict(test.inputs[3]), block.outputs(test.inputs[[3]])
    shown = frame(server, sample=3, step=2, component=1, beside="truth")
    outside = (block.MESH.points != 0.5).any(axis=1)
    for picture, values in zip(shown["pictures"], (found, truth), strict=True):
        np.testing.assert_allclose(unpacked(picture["values"]), values["u"][0, 2, 1::3][outside], atol=1e-5)
    norms = [np.linalg.norm(block.SPACES["u"].norm(each[0])) for each in (found["u"] - truth["u"], truth["u"])]
    assert shown["errors"][0]["error"] == pytest.approx(norms[0] / norms[1], rel=0.01)
    assert shown["errors"][0]["bound"] == pytest.approx(read_trust(fixtures / block.FOLDER).bound(found)["u"][0])
    assert [row["truth"] for row in shown["numbers"]] == pytest.approx([truth[block.PEAK][0, 2], truth["mass"][0]])
    again = frame(server, sample=3, parameters=[1.5, 500], beside="truth", known=[shown["pictures"][0]["key"]])
    assert len(again["pictures"]) == 1 and "geometry" not in again["pictures"][0] and not again["isTest"]
    assert again["warnings"][0].startswith(f"Parameter {block.LOAD!r} is 500") and not shown["warnings"]


def test_the_download_has_every_field_and_its_band(server, fixtures, tmp_path):
    (tmp_path / "a.vtu").write_bytes(get(server.server_port, "/prediction.vtu", parameters=[1.7, 30], step=3)[1])
    grid, found = meshio.read(tmp_path / "a.vtu"), minn.load(fixtures / block.FOLDER).predict([[1.7, 30]])
    bands = read_trust(fixtures / block.FOLDER).band(found)
    np.testing.assert_allclose(grid.point_data["u"].ravel(), found["u"][0, 3], rtol=1e-6)
    np.testing.assert_allclose(grid.point_data["u_band"].ravel(), bands["u"][0, 3], rtol=1e-5)
    np.testing.assert_allclose(grid.cell_data[f"{block.STRESS}_band"][0], bands[block.STRESS][0], rtol=1e-5)


def test_it_serves_only_its_own_page_and_only_to_that(server):
    port = server.server_port
    assert server.socket.getsockname()[0] == "127.0.0.1"
    assert get(port, "/outline", {"Host": "localhost:8000"})[0] == 200
    for host in ("example.test", f"localhost.example.test:{port}", f"127.0.0.1.example.test:{port}", ""):
        assert get(port, "/", {"Host": host})[0] == get(port, "/outline", {"Host": host})[0] == 403
    assert get(port, "/outline", {"Sec-Fetch-Site": "cross-site"})[0] == 403
    for address in ("/report.json", "/test.npz", "/server.py", "/../__init__.py", "/page.js/../server.py"):
        assert get(port, address)[0] == 404


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"sample": 20}, "from 0 to 19"),
        ({"step": -1}, "from 0 to 4"),
        ({"output": "u"}, "whole number"),
        ({"output": 1, "component": 2}, "from 0 to 0"),
        ({"parameters": [1]}, "each of the 2"),
        ({"parameters": [1, float("nan")]}, "finite"),
        ({"parameters": [1e300, 1e300]}, "not finite"),
        ({"cut": {"axis": 0, "share": 2}}, "between 0 and 1"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(server, question, words):
    status, body = get(server.server_port, "/frame", **question)
    assert status == 400 and words in body.decode()


@pytest.mark.parametrize("name", ["results_v1", "surrogate_folder_v1"])
def test_folders_of_earlier_releases_open(fixtures, name):
    explorer, test = Explorer(fixtures / name), fem.Dataset.load(fixtures / name / "test.npz")
    shown = explorer.frame(Question.parse('{"sample": 1, "beside": "band"}', explorer.outline))
    missed = minn.load(fixtures / name).predict(test.inputs[1])[0] - test.outputs[1]
    norm = test.output_space.norm
    assert shown["errors"][0]["error"] == pytest.approx(norm(missed) / norm(test.outputs[1]), rel=1e-3)
    assert shown["pictures"] and explorer.outline["coverage"] <= len(test) / (len(test) + 1)


def test_the_command_needs_no_tensorflow_and_ends_on_ctrl_c(fixtures):
    code = "import sys; from keras_minn.cli import main; sys.modules['tensorflow'] = None; sys.exit(main())"
    command = [sys.executable, "-c", code, "explore", fixtures / block.FOLDER, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = int(process.stdout.readline().split("http://127.0.0.1:")[1].split("/")[0])
            assert get(port, "/prediction.vtu")[0] == 200
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("", "") and process.returncode == 0
        finally:
            process.kill()


def test_a_taken_port_and_a_missing_extra_are_named(server, fixtures, capfd, monkeypatch):
    command = ["explore", str(fixtures / block.FOLDER), "--no-browser", "--port", str(server.server_port)]
    assert main(command) == 1 and "choose another with --port" in capfd.readouterr().err
    monkeypatch.setattr("keras_minn.explore.server.find_spec", lambda name: None)
    assert main(command) == 1 and "pip install" in capfd.readouterr().err
