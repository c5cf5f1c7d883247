"""A material, from training to predictions, proposals, exports and the page."""

import csv
import json

import numpy as np
import pytest
from scipy.stats import qmc

import fem
import keras_minn as minn
from benchmarks.browser import CHROMIUM, chromium, serving, settle
from keras_minn.cli import main
from tests.keras_minn.search.machine import counted_machine

STIFFNESS = {"steel": 210.0, "<b>tin</b>": 50.0, "=brass, cast": 100.0}


def runs(count, seed, levels=tuple(STIFFNESS)):
    rows = [[1 + a, levels[int(len(levels) * b)]] for a, b in qmc.LatinHypercube(2, seed=seed).random(count)]
    sag = [1000 * length**2 / STIFFNESS[metal] for length, metal in rows]
    return fem.Dataset(rows, {"sag": sag}, None, {"sag": None}, parameter_names=["length", "metal"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metals") / "out"
    minn.train(runs(60, 0), 2, test=runs(20, 1, ("steel", "<b>tin</b>")), verbose=0, _machine=counted_machine()).save(
        folder
    )
    return folder


def test_rows_name_one_known_level(folder):
    surrogate = minn.load(folder)
    rows = [[1.5, metal] for metal in STIFFNESS]
    np.testing.assert_allclose(surrogate.predict(rows)["sag"].ravel(), [2250 / e for e in STIFFNESS.values()], 0.02)
    assert surrogate.unusual(rows) == surrogate.trust.unusual(rows) == []
    assert surrogate.evaluate(runs(6, 2, ("steel",)))["sag"].max() < 0.02
    for row, words in (([1.5, "lead"], "knows only"), ([1.5, 1, 1, 0], "exactly one"), ([1.5, 0, 0, 0], "exactly one")):
        with pytest.raises(ValueError, match=words):
            surrogate.predict(row, warn=False)


def test_proposals_name_one_level_and_are_read_back(folder, tmp_path, capsys):
    proposed, predicted = str(tmp_path / "next.csv"), str(tmp_path / "sag.npy")
    assert main(["suggest", str(folder), "--count", "12", "--out", proposed]) == 0
    assert main(["predict", str(folder), "--inputs", proposed, "--out", predicted]) == 0
    with open(proposed) as file:
        header, *rows = csv.reader(file)
    assert header == ["# length", "metal"] and not any(metal.startswith("=") for _, metal in rows)
    truth = [1000 * float(length) ** 2 / STIFFNESS[metal.lstrip("'")] for length, metal in rows]
    np.testing.assert_allclose(np.load(predicted).ravel(), truth, 0.03)
    assert main(["inspect", "--inputs", proposed, "--outputs", predicted]) == 0
    assert "metal: a category of" in capsys.readouterr().out


def test_the_export_describes_the_columns(folder):
    (inputs,) = json.loads((folder / "saved_model/assets.extra/fields.json").read_text())["inputs"]
    assert inputs["categories"] == [{"name": "metal", "levels": sorted(STIFFNESS), "columns": [1, 2, 3]}]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_the_page_has_a_menu(folder):
    with chromium() as browser, serving(folder) as server:
        page = browser.new_page()
        page.goto(server.url)
        settle(page)
        assert page.locator("#parameters input[type=range]").count() == 1
        length = float(page.locator("#parameters input[type=number]").input_value())
        for metal, stiffness in STIFFNESS.items():
            page.locator("#parameters select").select_option(label=metal)
            settle(page)
            shown = float(page.locator("#numbers td").nth(1).inner_text())
            assert shown == pytest.approx(1000 * length**2 / stiffness, 0.03)
