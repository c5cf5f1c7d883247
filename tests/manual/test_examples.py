"""Every Python example of the manual is run. Those of a page run in order, in one folder, and share their names."""

import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest

import keras_minn as minn
from fem.assembly import _import
from tests.manual import stand_ins

DOCS = Path(__file__).resolve().parents[2] / "docs"
EXAMPLE = re.compile(r"^ *```py(?:thon)?\b.*?\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:sfepy")  # its parsers use deprecated names
MOST = {"time_budget": 1.5, "epochs": 2}  # every public function that takes one of these gets no more


def examples_of(page):
    """The code of each, after so many empty lines that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1]) for match in EXAMPLE.finditer(text)]


def skip_without_sfepy():
    if not _import.installed():
        pytest.skip("sfepy is not installed")
    with _import.quiet_sfepy():  # an example's own import would write to the home folder
        pass


class Names(dict):
    """What a page's examples have defined so far. Any other name is looked up among the stand-ins."""

    stand_ins = None

    def __missing__(self, name):
        return self.stand_ins[name]


def cut_short(function):
    signature = inspect.signature(function)

    def call(*args, **keywords):
        given = signature.bind(*args, **keywords)
        for name in MOST.keys() & given.arguments.keys():
            given.arguments[name] = min(given.arguments[name], MOST[name])
        return function(*given.args, **given.kwargs)

    return call


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("trained")


@pytest.fixture
def run(tmp_path, monkeypatch, store):
    """A function that runs a page, and returns the names that it defined."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KERAS_MINN_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TF_CONFIG", raising=False)
    for name in minn.__all__:
        if inspect.isfunction(function := getattr(minn, name)):
            monkeypatch.setitem(vars(minn), name, cut_short(function))

    def run_page(page):
        names = Names(__name__="manual")
        for code in examples_of(page):
            names.stand_ins = stand_ins.names_for(code)
            stand_ins.write_files_for(code, store)
            exec(compile(code, str(page), "exec"), names)
        return names

    return run_page


@pytest.mark.parametrize("page", [page.name for page in sorted(DOCS.glob("*.md")) if examples_of(page)])
def test_the_examples_run(page, run, capsys):
    if "onnxruntime" in "".join(examples_of(DOCS / page)):
        pytest.importorskip("tf2onnx")
    if "from sfepy" in "".join(examples_of(DOCS / page)):
        skip_without_sfepy()
    run(DOCS / page)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_problem_of_ones_own_has_the_right_solution_by_both_means(run):
    skip_without_sfepy()
    names = run(DOCS / "problems.md")
    np.testing.assert_allclose(names["same"].outputs, names["data"].outputs[:4], rtol=1e-6)
    x = names["mesh"].points[:, 0]
    np.testing.assert_allclose(names["Conduction"](names["mesh"]).solve(1 + x), 1 + 2 * np.log(1 + x), rtol=2e-3)


def test_examples_share_their_names_and_a_mistake_is_traced_to_its_line(run, tmp_path):
    page = tmp_path / "page.md"
    text = "# Page\n\n```python\nu = space.dim\n```\n\n```sh\nls\n```\n\n- Item\n  ```python\n  v = u + 1\n  ```\n"
    page.write_text(text)
    assert run(page)["v"] == stand_ins.SPACE.dim + 1
    page.write_text(text.replace("u + 1", "unknown"))
    with pytest.raises(NameError) as caught:
        run(page)
    assert caught.traceback[-1].lineno + 1 == 13
