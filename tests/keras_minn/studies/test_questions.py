"""Each question against a closed form, or against brute force on the true function."""

import json
import re
import sys

import meshio
import numpy as np
import pytest
from scipy import stats

import fem
import keras_minn as minn
from benchmarks import study as cases
from benchmarks.study import between
from keras_minn.cli import main
from tests.keras_minn.search.machine import counted_machine

COST = {"steel": 3.0, "<b>$tin^$</b>": 1.0}
STRENGTH = {"steel": 2.0, "<b>$tin^$</b>": 1.0}
BAR = {"size": between(1, 3), "ribs": between(1, 4) | {"integer": True}, "metal": list(COST)}


def bar(size, ribs, metal):
    cost, strength = (np.array([table[each] for each in np.atleast_1d(metal)]) for table in (COST, STRENGTH))
    return {"cost": cost * size * (4 + ribs), "stress": 100 / (strength * size**2 * np.sqrt(ribs))}


def trained(inputs, solver, count):
    return cases.trained(inputs, solver, count, keep_all=True, _machine=counted_machine(), _networks=False)


def answers(surrogate, study, **options):
    return minn.study(surrogate, study, verbose=0, _machine=counted_machine(), **options).report


@pytest.fixture(scope="module")
def bars():
    return trained(BAR, bar, 40)


@pytest.fixture(scope="module")
def sums():
    """Of linear outputs, which it predicts exactly."""
    inputs = {name: between(-6, 6) for name in "abc"}
    return trained(inputs, lambda a, b, c: {"sum": 20 + a + 2 * b, "other": 20 + a - b}, 20)


NORMAL = {name: {"normal": [0, 1]} for name in "abc"}


def test_indices_of_a_product():
    inputs = {"a": between(0, 2), "b": between(0, 1), "c": between(1, 2)}
    surrogate = trained(inputs, lambda a, b, c: {"y": 5 + a * b + 0 * c}, 30)
    found = answers(surrogate, {"inputs": inputs, "sensitivity": {}})["sensitivity"]["y"]
    for name, first, total in (("a", 3 / 7, 4 / 7), ("b", 3 / 7, 4 / 7), ("c", 0, 0)):
        assert [found[name]["first"], found[name]["total"]] == pytest.approx([first, total], abs=0.01)
        assert found[name]["total_interval"][0] - 0.002 <= total <= found[name]["total_interval"][1] + 0.002


def test_the_best_design_with_a_category_and_a_whole_number(bars):
    found = answers(bars, {"inputs": BAR, "optimize": {"minimize": "cost", "at_most": {"stress": 12}}})["optimize"]
    truth = bar(**found["inputs"])
    cheapest = min(
        bar(np.sqrt(bar(1, ribs, metal)["stress"][0] / 12), ribs, metal)["cost"][0]
        for metal in COST
        for ribs in (1, 2, 3, 4)
        if bar(3, ribs, metal)["stress"] <= 12
    )
    assert found["feasible"] and truth["stress"] <= 12 and cheapest <= truth["cost"] <= 1.01 * cheapest
    assert found["inputs"]["ribs"] in (1, 2) and "solved" not in found


def test_no_feasible_design_is_an_answer(bars):
    report = answers(bars, {"optimize": {"minimize": "cost", "at_most": {"stress": 1}}})
    found = report["optimize"]
    assert not found["feasible"] and (found["inputs"]["metal"], found["inputs"]["ribs"]) == ("steel", 4)
    assert "size" in found["on_edge"] and "No design holds" in report["findings"]["optimize"][0]


def test_no_design_betters_the_front(bars, tmp_path):
    study = {"inputs": BAR, "optimize": {"minimize": ["cost", "stress"], "at_least": {"cost": 8}}}
    found = minn.study(bars, study, verbose=0, _machine=counted_machine())
    front = np.array([np.ravel(list(bar(**each["inputs"]).values())) for each in found.report["optimize"]["front"]])
    many = bar(**{name: np.array(values) for name, values in minn.plan({"inputs": BAR}, 2000).items()})
    many = np.array(list(many.values())).T[many["cost"] >= 8]
    assert not (many[:, None] < 0.98 * front).all(axis=2).any()
    assert len(front) >= 20 and (front.min(axis=0) < 1.03 * many.min(axis=0)).all() and front[:, 0].min() >= 8
    found.save(tmp_path / "out")
    page = (tmp_path / "out" / "study.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;$tin" in page and not re.search(r"<script|https?:", page)


@pytest.mark.parametrize("probability", [0.2, 1e-4, 1e-6])
def test_a_probability_of_two_ways_to_fail(sums, probability):
    reach = 5**0.5 * stats.norm.isf(probability / 2)
    limits = {"above": {"sum": 20 + reach}, "below": {"sum": 20 - reach}}
    found = answers(sums, {"inputs": NORMAL, "reliability": limits})["reliability"]
    assert found["probability"] == pytest.approx(probability, 0.05)
    assert 0.8 * probability < found["interval"][0] <= probability <= found["interval"][1] < 1.2 * probability


def test_failure_that_never_or_always_happens(sums):
    never, always = (answers(sums, {"reliability": {"above": {"sum": limit}}})["reliability"] for limit in (99, -99))
    assert never["probability"] == 0 and never["interval"][1] < 1e-3 and always["probability"] == 1


def test_the_interval_of_a_probability_holds_the_surrogates_error():
    study = {"inputs": cases.PLATE, "reliability": {"above": {"stress": cases.plate_limit(1e-3)}}}
    rough = trained(cases.PLATE, lambda **x: {"stress": cases.plate(**x)["stress"] + np.sin(9 * x["load"])}, 30)
    low, high = answers(rough, study)["reliability"]["interval"]
    assert low < 0.85e-3 and 1.15e-3 < high < 1e-2


def test_the_posterior_of_a_linear_model(sums):
    matrix, measured = np.array([[1, 2, 0], [1, -1, 0]]), np.array([1.5, 0.3])
    covariance = np.linalg.inv(np.eye(3) + matrix.T @ matrix / 0.1**2)
    means, spreads = covariance @ matrix.T @ measured / 0.1**2, np.sqrt(covariance.diagonal())
    report = answers(sums, {"inputs": NORMAL, "calibrate": {"measured": {"sum": [21.5, 0.1], "other": [20.3, 0.1]}}})
    for found, mean, spread in zip(report["calibrate"].values(), means, spreads, strict=True):
        expected = [mean, *stats.norm.interval(0.9, mean, spread)]
        assert [found["mean"], *found["interval"]] == pytest.approx(expected, abs=0.25 * spread)
    assert report["findings"]["calibrate"][1:] == ["The measurements say next to nothing of 'c'."]


def test_what_measurements_cannot_tell(sums, bars):
    def notes(value):
        return " ".join(answers(sums, {"calibrate": {"measured": {"sum": [value, 0.05]}}})["findings"]["calibrate"])

    assert "cannot tell 'a' and 'b' apart" in notes(21) and "No inputs in these ranges explain" in notes(90)
    measured = {name: [values[0], 0.005 * values[0]] for name, values in bar(2.5, 3, "steel").items()}
    assert answers(bars, {"calibrate": {"measured": measured}})["calibrate"]["metal"]["interval"] == ["steel"]


@pytest.mark.parametrize(
    ("study", "words"),
    [
        ({}, "no question"),
        ({"optimise": {}}, "Did you mean 'optimize'"),
        ({"optimize": {"minimize": "cots"}}, r"`optimize.minimize`.*Did you mean 'cost'"),
        ({"optimize": {"at_most": {"stress": 1}}}, "must `minimize` or `maximize`"),
        ({"optimize": {"minimize": "cost", "at_most": {"stres": 1}}}, r"`optimize.at_most.stres`.*'stress'"),
        ({"reliability": {"above": {"stress": "high"}}}, "must be a finite number"),
        ({"calibrate": {"measured": {"stress": 3}}}, r"must be \[value, deviation\]"),
        ({"inputs": {"sise": 2}, "sensitivity": {}}, r"`inputs.sise`.*Did you mean 'size'"),
        ({"inputs": {"metal": ["stel"]}, "sensitivity": {}}, "Did you mean 'steel'"),
        ({"inputs": {"metal": between(0, 1)}, "sensitivity": {}}, "a list of some of"),
        ({"inputs": {"size": 2, "ribs": 1, "metal": "steel"}, "sensitivity": {}}, "fixes every input"),
    ],
)
def test_a_mistake_gets_its_key(bars, study, words):
    with pytest.raises(ValueError, match=words):
        minn.study(bars, study)


def test_fields_as_inputs_are_refused_and_a_wider_range_is_warned_of(fixtures, bars):
    with pytest.raises(ValueError, match="is a field"):
        minn.study(fixtures / "results_v1", {"sensitivity": {}})
    with pytest.warns(UserWarning, match="takes 'size' from 1 to 9, but the runs only"):
        answers(bars, {"inputs": {"size": between(1, 9)}, "sensitivity": {"of": "cost"}})


def test_the_command_on_a_field_in_time(tmp_path, capsys):
    """The left half follows `a` and the right half `b`."""
    mesh, times = fem.Mesh.grid(7, 4), np.array([0, 1, 2.0])
    x = mesh.points[:, 0]
    inputs = 1 + stats.qmc.LatinHypercube(2, seed=0).random(20)
    u = (inputs @ [x < 0.5, 3 * (x > 0.5)])[:, None] * times[:, None]
    data = fem.Dataset(inputs, u, None, fem.FESpace(mesh), output_name="u", parameter_names=["a", "b"], times=times)
    minn.train(data, 5, verbose=0, _machine=counted_machine(), _networks=False).save(tmp_path / "model")
    (tmp_path / "a.toml").write_text(
        f"""
        inputs = {{ a = {{ from = 1, to = 2 }}, b = {{ from = 1, to = 2 }} }}
        quantities = {{ peak = {{ max = "u" }}, left = {{ mean = "u", over = "left", time = 1 }} }}
        sensitivity = {{ of = ["peak"] }}
        optimize = {{ maximize = "peak", at_most = {{ peak = 9, left = 1.2 }} }}
        solver = {{ command = ["touch", {json.dumps(str(tmp_path / "ran"))}], outputs = ["u.vtu"] }}
        """
    )
    words = ["study", str(tmp_path / "model"), str(tmp_path / "a.toml"), "--out"]
    assert main([*words, str(tmp_path / "out")], counted_machine()) == 0
    assert "'peak' depends most on 'b'" in capsys.readouterr().out and not (tmp_path / "ran").exists()
    best = json.loads((tmp_path / "out" / "study.json").read_text())["optimize"]["inputs"]
    assert best["b"] == pytest.approx(1.5, 1e-3) and best["a"] <= 1.2
    maps = meshio.read(tmp_path / "out" / "sensitivity.vtu").point_data
    np.testing.assert_allclose(maps["u by b"].ravel(), 6 / 12**0.5 * (x > 0.5), atol=0.03)
    last = meshio.read(sorted((tmp_path / "out" / "optimum_steps").iterdir())[-1])
    assert last.point_data["u"].max() == pytest.approx(9, 1e-3)
    assert main([*words, str(tmp_path / "out")]) == main([*words, str(tmp_path / "model"), "--overwrite"]) == 1


# It has a bump that few runs miss, and it fails at small x.
SOLVER = """
import math, sys
x, y = map(float, sys.argv[1:])
if x < 0.2:
    sys.exit(1)
stress = 3 - x * y - y + 0.2 * math.exp(-60 * (x - 0.55) ** 2)
print("cost,stress", f"{x + 2 * y},{stress}", sep="\\n", file=open("n.csv", "w"))
"""


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    solver = {"command": [sys.executable, "-S", "-c", SOLVER.replace("{", "{{").replace("}", "}}"), "{x}", "{y}"]}
    study = {"inputs": {"x": between(0, 1), "y": between(0, 1)}, "solver": solver | {"outputs": ["n.csv"]}}
    with pytest.warns(UserWarning, match="failed"):
        data = minn.solve(study, minn.plan(study, 20), folder / "runs", verbose=0).dataset()
        return study, minn.train(data, 10, verbose=0, keep_all=True, _machine=counted_machine(), _networks=False)


def test_the_optimum_keeps_away_from_failed_runs(campaign):
    study, surrogate = campaign
    with pytest.warns(UserWarning, match="takes 'x' from 0 to 1"):
        best = answers(surrogate, study | {"optimize": {"minimize": "cost"}})["optimize"]["inputs"]
    assert len(surrogate.failed_inputs) == 4
    runs = (surrogate.test.inputs, surrogate.failed_inputs)
    to_sound, to_failed = (np.linalg.norm(each - list(best.values()), axis=1).min() for each in runs)
    assert best["x"] > 0.05 and 1.5 * to_sound < to_failed


def test_the_solver_confirms_the_optimum(campaign, tmp_path):
    study, surrogate = campaign
    study = study | {"optimize": {"minimize": "cost", "at_most": {"stress": 1.8}}}
    study["inputs"] = study["inputs"] | {"x": between(0.3, 1)}
    report = answers(surrogate, study, solve=4, runs=tmp_path / "more")
    x = np.linspace(0.3, 1, 9999)
    cheapest = np.min(x + 2 * (1.2 + 0.2 * np.exp(-60 * (x - 0.55) ** 2)) / (1 + x))
    solved = report["optimize"]["solved"]
    assert solved["stress"] <= 1.8 and cheapest <= solved["cost"] <= 1.02 * cheapest
    assert 1 <= len(report["solves"]) == len(list((tmp_path / "more").glob("run_*"))) <= 4


def test_solves_for_a_probability_lie_at_the_limit(campaign, tmp_path):
    study, surrogate = campaign
    scatter = {"x": {"normal": [0.6, 0.08]}, "y": {"normal": [0.6, 0.08]}}
    study = study | {"inputs": scatter, "reliability": {"above": {"stress": 2.6}}}
    report = answers(surrogate, study, solve=3, runs=tmp_path / "more")
    x = 0.6 + 0.08 * stats.norm.ppf((np.arange(9999) + 0.5) / 9999)
    truth = stats.norm.cdf((0.4 + 0.2 * np.exp(-60 * (x - 0.55) ** 2)) / (1 + x), 0.6, 0.08).mean()
    low, high = report["reliability"]["interval"]
    assert low <= truth <= high and report["reliability"]["probability"] == pytest.approx(truth, 0.3)
    assert [each["solved"]["stress"] for each in report["solves"]] == pytest.approx([2.6] * 3, abs=0.15)
