"""Each band is calibrated on some samples and tried on others, whose errors come from a known law."""

import shutil

import numpy as np
import pytest

import fem
import keras_minn as minn
from fem.output import Output
from fem.shapes import stacked
from keras_minn.trust import read_trust
from keras_minn.trust.band import Band
from tests.fem.ellipses import ellipse
from tests.keras_minn.explore import block

LINE = fem.FESpace(fem.Mesh.interval(0, 1, 100))
X, TIMES = LINE.nodes[:, 0], np.linspace(0, 1, 6)
DEVIATION = 0.01 * X**3  # none at the fixed end


def steady(rng, n):
    y = 1 + rng.random((n, 1)) * X
    return y, DEVIATION * rng.normal(size=y.shape)


def in_step(rng, n):
    """All nodes of a sample err together, so they are worth one observation."""
    y = rng.lognormal(size=(n, 1)) * (1 + X)
    return y, 0.01 * y * rng.standard_t(3, (n, 1))


def pulse(rng, n):
    centres, shift = rng.uniform(0.1, 0.9, (n, 1)), 0.003 * rng.normal(size=(n, 1))
    y, truth = (np.exp(-(((X - each) / 0.04) ** 2)) for each in (centres, centres + shift))
    return y, truth - y + 1e-4 * rng.normal(size=y.shape)


def number(rng, n):
    return rng.normal(size=(n, 1)), rng.standard_t(3, (n, 1))


def trials(law, space, count, coverage, repeats):
    """Whether each value of new samples is covered, with its band and its prediction; for several calibrations."""
    rng, found = np.random.default_rng(0), []
    for _ in range(repeats):
        (y, errors), (new, missed) = law(rng, count), law(rng, 60)
        band = Band.of(Output("u", space, y + errors), y).around(space, new, coverage, None)
        found.append((np.abs(missed) <= band, band, new))
    return map(np.concatenate, zip(*found, strict=True))


@pytest.mark.parametrize(("law", "space"), [(steady, LINE), (in_step, LINE), (pulse, LINE), (number, None)])
@pytest.mark.parametrize(("count", "coverage"), [(20, 0.9), (60, 0.7)])
def test_new_samples_are_covered_as_often_as_asked(law, space, count, coverage):
    covered, _, _ = trials(law, space, count, coverage, 80 if space is None else 25)
    assert coverage - 0.015 <= covered.mean() <= coverage + 1 / count + 0.04


def test_the_band_is_as_wide_as_each_nodes_error_and_no_wider():
    covered, band, _ = trials(steady, LINE, 100, 0.9, 10)
    assert covered.mean(axis=0).min() > 0.85
    np.testing.assert_allclose(band.mean(axis=0)[50:], 1.645 * DEVIATION[50:], rtol=0.2)
    assert band[:, 0].max() < 1e-5


def test_the_band_follows_a_pulse():
    covered, band, y = trials(pulse, LINE, 40, 0.9, 5)
    assert covered[y > 0.1].mean() > 0.8 and band[y > 0.1].mean() > 20 * band[y < 1e-6].mean()


def test_each_component_and_step_has_its_own_width_and_short_runs_count_while_they_last():
    rng, space = np.random.default_rng(0), fem.FESpace(LINE.mesh, 1, 2)
    units, y = np.tile([1, 1e6], len(X)), np.ones((60, 6, space.dim))
    truth = units * (y + 0.01 * (TIMES[:, None] + 0.2) * rng.normal(size=y.shape))
    times = np.tile(TIMES, (60, 1))
    times[::2, 4:], truth[::2, 4:] = np.nan, 1e9
    band, asked = Band.of(Output("u", space, truth, times), units * y), np.array([0, 0.5, 1, 1.1])
    widths = (band.around(space, units * y[0, :4], 0.9, asked) / units).reshape(4, -1, 2).mean(axis=1)
    np.testing.assert_allclose(widths[:3], 1.645 * 0.01 * (asked[:3, None] + [0.2, 0.2]), rtol=0.15)
    assert np.isnan(widths[3]).all()


def test_on_meshes_of_their_own_the_band_is_wide_where_the_errors_are():
    rng = np.random.default_rng(0)
    meshes = [ellipse(*rng.uniform(1, 1.6, 2), 5 + k % 3, k) for k in range(70)]
    errors = [0.01 * np.exp(2 * mesh.points[:, 0]) * rng.normal(size=len(mesh.points)) for mesh in meshes]
    held_out = fem.Dataset(None, [1 + e for e in errors[:40]], None, fem.FESpace(meshes[0]), meshes=meshes[:40])
    band = Band.of(held_out.output_parts[0], stacked([np.ones(len(e)) for e in errors[:40]]), False)
    widths = np.concatenate([band.around(fem.FESpace(m), np.ones(len(m.points)), 0.9, None) for m in meshes[40:]])
    covered, x = np.abs(np.concatenate(errors[40:])) <= widths, np.concatenate([m.points[:, 0] for m in meshes[40:]])
    assert 0.89 < covered.mean() < 0.95 and covered[x > 0.8].mean() > 0.85
    assert widths[x > 0.8].mean() > 15 * widths[x < -0.8].mean()


def test_exact_and_diverged_predictions():
    y = np.ones((10, len(X)))
    assert Band.of(Output("u", LINE, y), y).around(LINE, y, 0.9, None).max() < 1e-5
    band = Band.of(Output("u", LINE, y), np.r_[1.5 * y[1:], np.nan * y[:1]])
    np.testing.assert_allclose(band.around(LINE, 1.5 * y[0], 0.8, None), 0.5, rtol=1e-5)
    assert np.isinf(band.around(LINE, y[0], 0.9, None)).all()


def test_the_first_format_is_read_and_covers_new_runs(fixtures):
    folder, p = fixtures / block.FOLDER, np.random.default_rng(1).uniform(block.LOW, block.HIGH, (300, 2))
    for times in (None, [0.3, 0.8]):
        found = minn.load(folder).predict(p, times=times)
        for name, band in read_trust(folder).band(found, 0.8, times=times).items():
            truth = block.outputs(p, block.TIMES if times is None else np.array(times))[name].reshape(band.shape)
            assert 0.7 < np.mean(np.abs(truth - found[name]) <= band) < 0.97, name


def test_a_folder_without_the_file_gives_the_same_band_and_a_newer_file_is_refused(fixtures, tmp_path):
    folder = shutil.copytree(fixtures / block.FOLDER, tmp_path / "out")
    found = {"u": minn.load(folder).predict([[1.5, 30]])["u"]}
    stored, arrays = read_trust(folder).band(found)["u"], dict(np.load(folder / "bands.npz"))
    (folder / "bands.npz").unlink()
    np.testing.assert_allclose(read_trust(folder).band(found)["u"], stored, rtol=0.05, atol=1e-6)
    np.savez(folder / "bands.npz", **arrays | {"bands_version": 99})
    with pytest.raises(ValueError, match="newer release"):
        read_trust(folder).band(found)


def test_bad_requests_are_refused(fixtures):
    trust, steady_one = read_trust(fixtures / block.FOLDER), read_trust(fixtures / "trust_v1")
    for call, words in [
        (lambda: trust.band({"u": np.ones((1, 2, 81))}), r"\(samples, 5, 81\).* Pass the `times`"),
        (lambda: trust.band({"v": 1}), "a dict with the names"),
        (lambda: trust.band({}, 0.99), "at least 99 test samples"),
        (lambda: steady_one.band(np.ones(5), times=[1]), "takes no `times`"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
