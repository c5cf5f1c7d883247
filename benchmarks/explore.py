"""From a slider's move to the new picture in `keras-minn explore`: `python -m benchmarks.explore [MOVES]`.

It needs Chromium and Playwright. Without a graphics card the browser draws in software, on the same cores, and
the picture that is timed is then the page's draft of half the resolution.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import fem
from benchmarks import machine, table
from benchmarks.browser import chromium, serving, settle
from benchmarks.large_solid import cube
from keras_minn.cli import main as command

SAMPLES = 100
# Reading a pixel waits until the picture is drawn, and not only ordered.
MOVE = """async (place) => {
  const slider = document.querySelector(".parameter [type=range]"), start = performance.now();
  await new Promise((done) => {
    new MutationObserver((_, observer) => document.body.ariaBusy === "false" && done(observer.disconnect()))
      .observe(document.body, { attributeFilter: ["aria-busy"] });
    slider.value = place;
    slider.dispatchEvent(new Event("input"));
  });
  await new Promise((done) => setTimeout(done));
  for (const canvas of document.querySelectorAll("figure:not([hidden]) canvas")) {
    const gl = canvas.getContext("webgl");
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
  }
  const total = performance.now() - start, asked = performance.getEntriesByType("resource").at(-1).duration;
  performance.clearResourceTimings();
  return [total, asked];
}"""


def trained(root: Path, name: str, mesh: fem.Mesh) -> Path:
    p, file = np.random.default_rng(0).uniform(1, 2, (SAMPLES, 4)), root / f"{name}.npz"
    (x, y, z), (a, b, c, d) = mesh.points.T[[0, 1, -1]], p.T[:, :, None]
    outputs = np.sin(3 * a * x + y) * np.exp(-c * z) + np.cos(d * x * y) / b
    np.savez(file, points=mesh.points, cells=mesh.cells, inputs=p, outputs=outputs.astype(np.float32))
    arrays = ["--mesh", str(file), "--inputs", f"{file}:inputs", "--outputs", f"{file}:outputs"]
    if command(["train", *arrays, "--out", str(root / name), "--time", "30", "--quiet"]):
        sys.exit(1)
    return root / name


def measure(folders: dict[str, Path], moves: int) -> None:
    rows = []
    with chromium() as browser:
        for name, folder in folders.items():
            with serving(folder) as server:
                page = browser.new_page(viewport={"width": 1280, "height": 760})
                page.goto(server.url)
                settle(page)
                for shown, beside in (("the prediction", "truth"), ("with its band", "band")):
                    page.select_option("#beside", beside)
                    settle(page)
                    total, asked = np.array([page.evaluate(MOVE, x) for x in np.linspace(0.2, 0.8, moves + 3)][3:]).T
                    figures = np.median(total), np.quantile(total, 0.9), np.median(asked)
                    rows.append([name, shown, *(f"{each:.0f}" for each in figures)])
                page.close()
    header = ["mesh", "shown", "median, ms", "nine in ten, ms", "of it the server, ms"]
    table(f"From slider to picture ({machine()})", header, rows)


def main(moves: int = 40) -> None:
    meshes = {"plane": fem.Mesh.grid(100, 100), "solid": fem.Mesh(*cube(22))}
    with tempfile.TemporaryDirectory() as root:
        measure({f"{k}, {len(mesh.points):,} nodes": trained(Path(root), k, mesh) for k, mesh in meshes.items()}, moves)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
