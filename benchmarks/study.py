"""`study` against closed forms, and against CalculiX: `python -m benchmarks.study [CHECK ...]`.

`bracket` needs CalculiX, and keeps its 550 runs in the folder after `--folder`, so that it can go on or be repeated.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import fem
import keras_minn as minn
from keras_minn.campaign.section import Section
from keras_minn.studies.quantities import measures_of
from keras_minn.studies.responses import Known

BRACKET = Path(__file__).resolve().parents[1] / "tutorials" / "bracket"
SECONDS = 10  # of training


def between(low, high):
    return {"from": low, "to": high}


def trained(inputs, solver, count, seed=0, **options):
    """A surrogate of a function that takes the inputs by name, and gives numbers by name."""
    design = minn.plan({"inputs": inputs}, count, seed)
    outputs = solver(**{name: np.array(values) for name, values in design.items()})
    rows = list(zip(*design.values(), strict=True))
    data = fem.Dataset(rows, outputs, None, dict.fromkeys(outputs), parameter_names=list(design))
    return minn.train(data, SECONDS, verbose=0, **options)


ISHIGAMI = {name: between(-np.pi, np.pi) for name in "abc"}


def ishigami(a, b, c):
    return {"y": np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)}


def ishigami_indices():
    """The first and the total index of each input."""
    of_a, of_b, of_both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([[of_a, of_a + of_both], [of_b, of_b], [0, of_both]]) / (of_a + of_b + of_both)


BEAM = {"width": between(20, 60), "height": between(40, 120), "flange": between(2, 8), "web": between(2, 6)}
BEAM_LIMITS = {"stress": 200, "sag": 4}


def beam(width, height, flange, web):
    """A cantilever of steel with the section of an I, 1 m long, under 4 kN down and 0.5 kN sideways."""
    inside = height - 2 * flange
    strong = (width * height**3 - (width - web) * inside**3) / 12
    weak = (2 * flange * width**3 + inside * web**3) / 12
    stress = 4e6 * height / 2 / strong + 5e5 * width / 2 / weak
    return {"area": 2 * width * flange + inside * web, "stress": stress, "sag": 4e12 / (3 * 210e3 * strong)}


def lightest_beam():
    limits = [{"type": "ineq", "fun": lambda x, k=k: 1 - beam(*x)[k] / BEAM_LIMITS[k]} for k in BEAM_LIMITS]
    bounds = [tuple(each.values()) for each in BEAM.values()]
    return (
        1000
        * optimize.minimize(
            lambda x: beam(*x)["area"] / 1000, [50, 100, 6, 4], bounds=bounds, constraints=limits, tol=1e-10
        ).fun
    )


PLATE = {"load": {"normal": [2000, 200]}, "width": {"lognormal": [40, 2]}, "hole": {"normal": [10, 0.8]}}


def plate(load, width, hole):
    """The stress at the hole of a strip 2 mm thick, by Heywood's factor."""
    return {"stress": (2 + (1 - hole / width) ** 3) * load / (2 * (width - hole))}


def plate_limit(probability):
    """The stress that is exceeded so often. The load is integrated exactly, and the sizes by Gauss's rule."""
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    sigma = np.sqrt(np.log(1 + 0.05**2))
    per_newton = plate(1, 40 * np.exp(sigma * scores[:, None] - sigma**2 / 2), 10 + 0.8 * scores)["stress"]

    def exceeded(limit):
        return weights @ stats.norm.sf(limit / per_newton, 2000, 200) @ weights / weights.sum() ** 2

    return optimize.brentq(lambda limit: exceeded(limit) - probability, 50, 300)


DECAY = {"amount": between(1, 3), "rate": between(0.3, 3), "phase": {"normal": [0, 0.3]}}


def decay(amount, rate, phase):
    return {f"at_{k}": amount * np.exp(-rate * t) * np.cos(3 * t + phase) for k, t in enumerate((0.1, 0.4, 0.9, 1.3))}


def check_ishigami(seed):
    study = {"inputs": ISHIGAMI, "sensitivity": {"of": "y"}}
    found = minn.study(trained(ISHIGAMI, ishigami, 200, seed), study, verbose=0).report["sensitivity"]["y"]
    worst = np.abs([[each["first"], each["total"]] for each in found.values()] - ishigami_indices()).max()
    return f"the worst index is off by {worst:.4f}"


def check_optimum(seed):
    study = {"inputs": BEAM, "optimize": {"minimize": "area", "at_most": BEAM_LIMITS}}
    truth = beam(**minn.study(trained(BEAM, beam, 40, seed), study, verbose=0).report["optimize"]["inputs"])
    used = max(truth[name] / limit for name, limit in BEAM_LIMITS.items())
    return f"{truth['area'] / lightest_beam() - 1:.2%} above the optimum, at {used:.2%} of its limits"


def check_failure(seed):
    surrogate = trained(PLATE, plate, 60, seed)
    lines = []
    for probability in (1e-3, 1e-4):
        study = {"inputs": PLATE, "reliability": {"above": {"stress": plate_limit(probability)}}}
        found = minn.study(surrogate, study, seed=seed, verbose=0).report["reliability"]
        lines.append(
            f"{probability:g}: {found['probability']:.3g} in {found['interval'][0]:.3g} to {found['interval'][1]:.3g}"
        )
    return "; ".join(lines)


def check_posterior(seed, draws=50, deviation=0.003):
    surrogate = trained(DECAY, decay, 30, seed)
    rng = np.random.default_rng(seed)
    covered = []
    for draw in range(draws):
        truth = {"amount": rng.uniform(1, 3), "rate": rng.uniform(0.3, 3), "phase": rng.normal(0, 0.3)}
        measured = {name: [rng.normal(value, deviation), deviation] for name, value in decay(**truth).items()}
        found = minn.study(surrogate, {"inputs": DECAY, "calibrate": {"measured": measured}}, seed=draw, verbose=0)
        intervals = {name: own["interval"] for name, own in found.report["calibrate"].items()}
        covered.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
    return f"the intervals cover {np.mean(covered, axis=0).round(2)} of {draws} draws"


def check_speed(seed):
    """The whole command, with all four questions, on a regression of 10,000 nodes."""
    text = """
        [inputs]
        x = { from = 0.3, to = 0.7 }
        width = { from = 0.2, to = 0.4 }
        slope = { from = 0, to = 1 }
        load = { normal = [2, 0.2] }
        [quantities]
        peak = { max = "u" }
        total = { integral = "u" }
        sensor = { value = "u", at = [0.2, 0.5] }
        [sensitivity]
        of = ["peak"]
        [optimize]
        maximize = "total"
        at_most = { peak = 2.5 }
        [reliability]
        above = { peak = 4 }
        [calibrate]
        measured = { sensor = [1.0, 0.02], peak = [2.6, 0.05] }
    """
    mesh = fem.Mesh.grid(100, 100)
    design = minn.plan(tomllib.loads(text), 60, seed)
    x, width, slope, load = np.array(list(design.values()))[:, :, None]
    across, up = mesh.points.T
    u = load * (np.exp(-((across - x) ** 2 + (up - 0.5) ** 2) / width**2) + slope * across * up)
    rows = np.transpose(list(design.values()))
    data = fem.Dataset(rows, u, None, fem.FESpace(mesh), output_name="u", parameter_names=list(design))
    with tempfile.TemporaryDirectory() as folder:
        minn.train(data, SECONDS, verbose=0, _networks=False).save(Path(folder, "model"))
        Path(folder, "study.toml").write_text(text)
        started = time.monotonic()
        command = ["study", "model", "study.toml", "--out", "answers", "--quiet"]
        subprocess.run([sys.executable, "-m", "keras_minn", *command], cwd=folder, check=True)
        return f"{time.monotonic() - started:.1f} s"


def check_bracket(folder):
    file = BRACKET / "study.toml"
    runs = minn.solve(file, minn.plan(file, 40), folder / "runs", jobs=1, verbose=0)
    surrogate = minn.train(runs.dataset(), SECONDS, verbose=0)
    found = minn.study(surrogate, file, solve=10, runs=tempfile.mkdtemp(dir=folder), verbose=0)
    found.save(folder / "answers", overwrite=True)
    print(found, f"It took {len(found.report['solves'])} further solves.", flush=True)

    many = minn.solve(file, minn.plan(file, 500, seed=1), folder / "many", jobs=1, verbose=0).dataset()
    outputs = {output.name: output for output in many.output_parts}
    values = Known.of(many.inputs, outputs, measures_of(Section.read(file), many, None), None).values
    limits = Section.read(file).values["optimize"]["at_most"]
    holds = np.all([values[name] <= limit for name, limit in limits.items()], axis=0)
    lightest = values["mass"][holds].min()
    best = found.report["optimize"]
    return (
        f"confirmed: {best['feasible']}; {best['solved']['mass'] / lightest - 1:+.1%} beside {lightest:.2f} g, the "
        f"lightest of the {holds.sum()} that hold among {len(many)}"
    )


def main():
    checks = {name.removeprefix("check_"): each for name, each in globals().items() if name.startswith("check_")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(checks), metavar="CHECK", help=", ".join(checks))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("results/bracket"))
    args = parser.parse_args()
    for name in args.checks:
        for argument in [args.folder] if name == "bracket" else range(args.seeds):
            print(f"{name}: {checks[name](argument)}", flush=True)


if __name__ == "__main__":
    main()
