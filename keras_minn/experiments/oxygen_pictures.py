"""The oxygen study's pictures: the expectation of Q, and its densities."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from .oxygen import Study


def draw_study(folder: Path, study: Study) -> None:
    _expectation(study).savefig(folder / "expectation.png", dpi=120)
    _densities(study).savefig(folder / "densities.png", dpi=120)


def _expectation(study: Study) -> Figure:
    report, x = study.report, study.densities
    checked = [check["lambda"] for check in report["checks"]]
    solved = np.array([check["solver_mean"] for check in report["checks"]])
    halves = [np.ptp(check["solver_band"]) / 2 for check in report["checks"]]
    figure = Figure((10, 4), layout="constrained")
    linear, logarithmic = figure.subplots(1, 2)
    for ax in (linear, logarithmic):
        ax.plot(x, report["mean"], label="surrogate, corrected")
        ax.fill_between(x, *np.clip(report["band"], 0, 1).T, alpha=0.3, label=f"{report['level']:.0%} band")
        ax.errorbar(checked, solved, halves, fmt="o", color="black", capsize=3, markersize=4, label="solver")
        ax.set(xlabel=r"vessel density $\lambda$", ylabel="expected hypoxic share E[Q]")
    if line := report["line"]:
        fitted = np.exp(line["intercept"] + line["slope"] * x)
        logarithmic.plot(x, fitted, "--", label=f"line, $R^2$ = {line['r_squared']:.3f}")
        logarithmic.set_yscale("log")
    logarithmic.legend()
    return figure


def _densities(study: Study) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    grid = np.linspace(0, max(study.q.max(), 0.01), 400)
    for row in np.linspace(0, len(study.densities) - 1, 4).round().astype(int):
        q = study.q[row]
        colour = colormaps["viridis"](0.9 * row / len(study.densities))
        style = {"color": colour, "label": rf"$\lambda$ = {study.densities[row]:.3g}"}
        if np.ptp(q) < 1e-12:
            ax.axvline(q[0], **style)
        else:
            density = gaussian_kde(q)
            ax.plot(grid, density(grid) + density(-grid), **style)  # reflected, as Q is never negative
    ax.set_yscale("asinh", linear_width=3)  # the peaks near zero are far taller than the rest
    ax.set(xlabel="hypoxic share Q", ylabel="probability density", ylim=(0, None))
    ax.legend()
    return figure
