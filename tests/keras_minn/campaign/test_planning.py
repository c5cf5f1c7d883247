import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import keras_minn as minn
from keras_minn.campaign.inputs import Range, Scatter
from keras_minn.cli import main

FILE = """
[inputs]
thickness = { from = 4, to = 10 }
rate = { from = 1e-6, to = 1e-2, log = true }
ribs = { from = 1, to = 4, integer = true }
load = { normal = [2000, 150] }
material = ["304", "316L", "=cast, grey"]
hole = 8
"""
CUBE = {"inputs": {name: {"from": 0, "to": 1} for name in "abc"}}


def table(design):
    return np.array(list(design.values())).T


def test_every_kind_of_input_is_spread_evenly_and_extended(tmp_path):
    (tmp_path / "a.toml").write_text(FILE, encoding="utf-8-sig")
    file, first, second = (str(tmp_path / name) for name in ("a.toml", "first.csv", "second.csv"))
    assert main(["plan", file, "--count", "24", "--out", first]) == 0
    assert main(["plan", file, "--count", "24", "--out", first]) == 1
    assert main(["plan", file, "--count", "12", "--extend", first, "--out", second]) == 0
    with open(first) as old, open(second) as new:
        rows, more = list(csv.DictReader(old)), list(csv.DictReader(new))
    assert more[:24] == rows and [row["run"] for row in more] == [str(k) for k in range(1, 37)]

    def column(name):
        return np.array([float(row[name]) for row in rows])

    for shares in ((column("thickness") - 4) / 6, (np.log10(column("rate")) + 6) / 4, (column("load") - 1400) / 1200):
        assert sorted(np.floor(24 * shares)) == list(range(24))
    assert sorted(row["ribs"] for row in rows) == sorted("1234" * 6)
    assert sorted(row["material"] for row in more) == sorted(["304", "316L", "'=cast, grey"] * 12)
    assert {row["hole"] for row in more} == {"8"}


def test_further_runs_fill_the_gaps_better_than_a_second_design():
    first = minn.plan(CUBE, 20)
    extended = table(minn.plan(CUBE, 20, extend=first))
    joined = np.r_[table(first), table(minn.plan(CUBE, 20, seed=1))]
    assert qmc.discrepancy(extended, method="WD") < qmc.discrepancy(joined, method="WD")
    assert minn.plan(CUBE, 20) == first


def test_few_combinations_are_each_run_once():
    study = {"inputs": {"ribs": {"from": 1, "to": 3, "integer": True}, "metal": ["tin", "lead"]}}
    assert len(set(zip(*minn.plan(study, 6).values(), strict=True))) == 6
    with pytest.raises(ValueError, match="only 6 different runs"):
        minn.plan(study, 7)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.1, 1e4), st.floats(0.01, 2), st.floats(0.001, 0.999))
def test_quantiles_are_those_of_scipy(mean, variation, share):
    shares = np.array([share])
    sigma = np.sqrt(np.log(1 + variation**2))
    lognormal = stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))
    assert (lognormal.mean(), lognormal.std()) == pytest.approx((mean, variation * mean))
    for ours, theirs in (
        (Scatter(mean, variation * mean, log=True), lognormal),
        (Scatter(mean, variation * mean), stats.norm(mean, variation * mean)),
        (Range(mean, 9 * mean, log=True), stats.loguniform(mean, 9 * mean)),
    ):
        assert ours.at(shares) == pytest.approx(theirs.ppf(shares), rel=1e-9, abs=1e-9)
        assert ours.share_of(ours.at(shares)) == pytest.approx(shares)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[imputs]", r"`imputs` is no known key. Did you mean 'inputs'"),
        ("[inputs]\na = { form = 1, to = 2 }", r"`inputs.a.form`.*Did you mean 'from'"),
        ("[inputs]\na = { from = 1 }", r"`inputs.a.to` is missing"),
        ("[inputs]\na = { from = 2, to = 1 }", r"`inputs.a.to` must be greater"),
        ("[inputs]\na = { from = '1', to = 2 }", r"`inputs.a.from` must be a finite number; it is '1'"),
        ("[inputs]\na = { from = 0, to = 2, log = true }", "above 0"),
        ("[inputs]\na = { from = 0.5, to = 2, integer = true }", "a whole number"),
        ("[inputs]\na = { normal = [1] }", r"must be \[mean, deviation\]"),
        ("[inputs]\na = { normal = [1, nan] }", r"must be \[mean, deviation\]"),
        ("[inputs]\na = [1, 'tin']", "`inputs.a` must be a number, a list"),
        ("[inputs]\na = 1", "an input that varies"),
        ("[inputs]\na = [tin]", "not valid TOML.*line 2"),
        ("inputs = 3", "must be a table"),
    ],
)
def test_a_mistake_gets_its_key(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=words):
        minn.plan(tmp_path / "a.toml", 5)
