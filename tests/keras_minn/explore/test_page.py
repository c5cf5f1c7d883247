"""The page in headless Chromium, judged by its text and its pixels."""

import io
from contextlib import contextmanager

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import keras_minn as minn
from benchmarks.browser import CHROMIUM, chromium, serving, settle
from tests.keras_minn.explore import block

pytest.importorskip("plotly")
pytest.importorskip("playwright")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def opened(browser, folder):
    """Afterwards it checks that no script failed, and that nothing else was asked for."""
    with serving(folder) as server:
        page, failures, requests = browser.new_page(viewport={"width": 900, "height": 640}), [], []
        page.on("pageerror", lambda error: failures.append(error))
        page.on("console", lambda message: message.type == "error" and failures.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(server.url)
        settle(page)
        yield page
        assert not failures and all(url.startswith(server.url) for url in requests)
        page.close()


def pixels(page):
    """Of each picture."""
    settle(page)
    whole, boxes = (
        imread(io.BytesIO(page.screenshot()))[..., :3],
        (p.bounding_box() for p in page.locator(".plot").all()),
    )
    return [whole[int(b["y"]) :, int(b["x"]) :][: int(b["height"]), : int(b["width"])] for b in boxes if b]


def covered(picture):
    return (picture < 0.98).any(axis=2)


def differ(a, b):
    """The share of the pixels."""
    return (np.abs(a - b).max(axis=2) > 0.1).mean()


def test_a_solid_turns_with_its_truth_and_is_cut(browser, fixtures):
    with opened(browser, fixtures / block.FOLDER) as page:
        first, truth = pixels(page)
        assert covered(first).mean() > 0.1 and differ(first, truth) < 0.01
        page.mouse.move(450, 250)
        page.mouse.down()
        page.mouse.move(500, 270, steps=2)
        page.mouse.up()
        page.select_option("#component", "x")
        page.select_option("#component", "magnitude")
        turned, truth = pixels(page)
        assert differ(first, turned) > 0.05 and differ(turned, truth) < 0.02
        page.select_option("#axis", "z")
        assert 0.4 < covered(pixels(page)[0]).sum() / covered(turned).sum() < 0.9


def test_sliders_time_warnings_and_the_download(browser, fixtures, tmp_path):
    with opened(browser, fixtures / block.FOLDER) as page:
        boxes = page.locator(".parameter [type=number]")
        page.select_option("#beside", "band")
        before = pixels(page)[0]
        page.locator(".parameter [type=range]").first.fill("0.8")
        after, band = pixels(page)
        assert differ(before, after) > 0.005 and differ(after, band) > 0.1
        page.mouse.move(450, 260, steps=3)
        page.locator(".hovertext").first.wait_for(state="attached")  # which a draft does without
        boxes.last.fill("30")
        boxes.last.press("Enter")
        page.locator("#step").fill("2")
        settle(page)
        found = minn.load(fixtures / block.FOLDER).predict([[float(boxes.first.input_value()), 30]])
        name, value, _, known = page.locator("#numbers td").all_text_contents()[:4]
        assert (name, known) == (block.PEAK, "\N{EN DASH}")
        assert float(value) == pytest.approx(found[block.PEAK][0, 2, 0], rel=1e-4)
        with page.expect_download() as download:
            page.click("#download")
        download.value.save_as(tmp_path / "a.vtu")
        np.testing.assert_allclose(meshio.read(tmp_path / "a.vtu").point_data["u"].ravel(), found["u"][0, 2], rtol=1e-6)

        page.select_option("#output", index=2)
        page.click("#play")
        page.locator("#time").get_by_text("0.25").wait_for()
        page.click("#play")
        assert not page.text_content("#warnings")
        boxes.last.fill("500")
        boxes.last.press("Enter")
        settle(page)
        assert f"{block.LOAD!r} is 500" in page.text_content("#warnings")
        assert page.locator(".note.outside").count() == 1 and page.locator(".scatterlayer .js-fill").count()

        page.select_option("#output", index=1)
        assert covered(pixels(page)[0]).mean() > 0.1
        assert page.locator("figcaption").first.text_content() == f"Prediction: {block.STRESS}"
        assert page.locator(".name").last.text_content() == block.LOAD and not page.locator("img, b, i").count()


def test_where_the_input_is_a_field_a_test_sample_is_picked(browser, fixtures):
    with opened(browser, fixtures / "results_v1") as page:
        before = pixels(page)[0]
        page.select_option("#sample", str((int(page.input_value("#sample")) + 1) % 6))
        assert differ(before, pixels(page)[0]) > 0.002
