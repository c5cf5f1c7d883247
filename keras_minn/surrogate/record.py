"""What a finished race tells its user: what was tried, what was chosen, and why."""

from typing import Any

import numpy as np

import fem
from fem.dataset import is_named
from keras_minn._words import percent
from keras_minn.native.predictor import Predictor
from keras_minn.stopping import Stop
from keras_minn.surrogate import choice
from keras_minn.surrogate.choice import Option
from keras_minn.surrogate.race import Race


def record(race: Race, chosen: Option) -> tuple[dict[str, list[float]], dict[str, Any]]:
    """The leading model's curves, and the details for a report."""
    samples, scored = race.samples, race.scored
    candidates = [
        {
            "family": entry.family.name,
            "validation_error": entry.candidate.error if entry.candidate and entry.candidate in scored else None,
            "seconds": round(entry.seconds, 2),
            "rate": round(entry.rate, 1) or None,
            "weight": chosen.shares.get(entry.candidate, 0.0) if entry.candidate else 0.0,
            "note": entry.note,
        }
        for entry in race.entries
    ]
    caveats, least = [], race.terms.least_rate
    if race.stop is Stop.TIME and all(len(candidate.curve) < 2 for candidate in scored):
        caveats.append("the time ran out before any network was trained; give a larger time budget")
    if chosen.rate < least:
        caveats.append(
            f"no useful model reaches {least:,.0f} predictions a second on this machine, so the quickest "
            f"was chosen, at {chosen.rate:,.0f}; ask for a lower rate, or use a coarser mesh"
        )
    leader = max(chosen.shares, key=lambda candidate: (len(candidate.curve) > 1, chosen.shares[candidate]))
    squares, error = np.array(leader.curve) ** 2, float(chosen.errors[-samples.plan.validation :].mean())
    continued = race.terms.beyond and race.stepper() not in chosen.shares
    details = {
        "chosen": describe(candidates) + ", with a stepping network beyond the last step" * continued,
        "choice": _reason(race, chosen),
        "candidates": candidates,
        "caveats": caveats,
        "rate": round(chosen.rate, 3),
        "least_rate": least or None,
        "validation_samples": samples.plan.validation,
        "validation_error": error,
        "validation_loss": error**2,
        "fixed_outputs": len(samples.fixed),
        "logarithmic_inputs": int(np.count_nonzero(samples.plan.floors)),
        "epochs": len(squares),
        "best_epoch": int(squares[:, 2].argmin()) + 1,
        "stop_reason": race.stop.sentence,
        "stop_code": race.stop,
    }
    return {"loss": squares[:, 1].tolist(), "val_loss": squares[:, 2].tolist()}, details


def summary(
    records: list[dict[str, Any]], predictor: Predictor, data: fem.Dataset, least_rate: float | None
) -> tuple[dict[str, list[float]], dict[str, Any]]:
    """The curves and details of the last job, which had most of the time, with what holds for all jobs.

    For named outputs, `models` keeps the details of each job.
    """
    models = [each["details"] for each in records]
    details = models[-1] | {"rate": round(choice.measure_rate(predictor, data.inputs), 1), "least_rate": least_rate}
    if is_named(data):
        labelled = [(", ".join(model["outputs"]), model) for model in models]
        error = float(np.mean([model["validation_error"] for model in models]))
        details |= {"models": models, "validation_error": error, "validation_loss": error**2}
        details["chosen"] = "; ".join(f"{model['chosen']} for {label}" for label, model in labelled)
        details["choice"] = " ".join(f"For {label}: {model['choice']}" for label, model in labelled)
        details["caveats"] = [f"for {label}, {text}" for label, model in labelled for text in model["caveats"]]
        details["candidates"] = [each | {"outputs": m["outputs"]} for m in models for each in m["candidates"]]
    del details["outputs"]
    return records[-1]["curves"], details


def describe(candidates: list[dict[str, Any]]) -> str:
    """Name each family in the model once, by falling weight: one may have been trained from several starts."""
    weights: dict[str, list[float]] = {}
    for each in candidates:
        if each["weight"]:
            weights.setdefault(each["family"], []).append(each["weight"])
    parts = []
    for family, shares in sorted(weights.items(), key=lambda item: -sum(item[1])):
        name = family if len(shares) == 1 else f"{len(shares)} runs of {family}"
        parts.append(name if len(weights) == 1 else f"{name} ({sum(shares):.0%})")
    return ("an average of " if sum(map(len, weights.values())) > 1 else "") + ", ".join(parts)


def _reason(race: Race, chosen: Option) -> str:
    """Why the chosen model won, against the most accurate single one besides it."""

    def ratio(option: Option) -> float:
        theirs, ours = option.compared(chosen)
        return float(theirs.mean() / (ours.mean() or 1e-300))

    others = [each for each in race.options() if len(each.shares) == 1 and each.shares != chosen.shares]
    if not others:
        return "No other model was tried."
    rival = min(others, key=ratio)
    theirs, ours = (percent(float(errors.mean())) for errors in rival.compared(chosen))
    name = race.scored[next(iter(rival.shares))].family.name
    figures = f"{ours} at {chosen.rate:,.0f} predictions a second, against {theirs} at {rival.rate:,.0f} for {name}"
    if ratio(rival) >= 1:
        return f"It had a lower validation error than any other single model: {figures}."
    if rival.rate < (least := race.terms.least_rate):
        return f"The most accurate model is slower than the {least:,.0f} a second asked for: {figures}."
    return f"No slower model was better by more than the validation noise and the margin for its cost: {figures}."
