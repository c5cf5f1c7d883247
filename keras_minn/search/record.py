"""What a finished race tells its user: what was tried, what was chosen, and why. The keys are those of a report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_minn._words import percent
from keras_minn.search.choice import Option
from keras_minn.search.entry import Entry
from keras_minn.search.families import is_network
from keras_minn.search.race import GOOD, Race
from keras_minn.stopping import Stop

Curves = dict[str, list[float]]
Details = dict[str, Any]


def record(race: Race, chosen: Option) -> tuple[Curves, Details]:
    """The leading model's curves, and the details for a report."""
    samples = race.samples
    mesh = samples.meshes[0]
    candidates = [_candidate(entry, chosen) for entry in race.entries]
    leader = max(chosen.shares, key=lambda entry: (len(entry.state.curve) > 1, chosen.shares[entry]))
    _, training, validation = np.array(leader.state.curve).T ** 2
    error = race.validation_error(chosen)
    words = describe(candidates)
    if race.terms.beyond and race.stepper() not in chosen.shares:
        words += ", with a stepping network beyond the last step"
    details = {
        "outputs": [variable.name for variable in samples.columns.variables],
        "chosen": words,
        "choice": _reason(race, chosen),
        "candidates": candidates,
        "caveats": _caveats(race, chosen),
        "rate": round(chosen.rate, 3),
        "least_rate": race.terms.least_rate or None,
        "validation_samples": samples.plan.validation,
        "validation_error": error,
        "validation_loss": error**2,
        "fixed_outputs": int(samples.columns.from_places(samples.output_scaling.fixed, mesh).sum()),
        "logarithmic_inputs": int(np.count_nonzero(samples.input_scaling.by_column(samples.plan.floors, mesh))),
        "epochs": len(validation),
        "best_epoch": int(validation.argmin()) + 1,
        "stop_reason": race.stop.sentence,
        "stop_code": race.stop,
    }
    return {"loss": training.tolist(), "val_loss": validation.tolist()}, details


def _candidate(entry: Entry, chosen: Option) -> Details:
    return {
        "family": entry.name,
        "validation_error": entry.state.error if entry.state.is_scored else None,
        "seconds": round(entry.seconds, 2),
        "rate": round(entry.rate, 1) or None,
        "weight": chosen.shares.get(entry, 0.0),
        "note": entry.note,
    }


def _caveats(race: Race, chosen: Option) -> list[str]:
    caveats = []
    untrained = (
        race.terms.networks and race.stop is Stop.TIME and all(len(entry.state.curve) < 2 for entry in race.scored)
    )
    if untrained and chosen.errors.mean() >= GOOD:
        caveats.append("the time ran out before any network was trained; give a larger time budget")
    if chosen.rate < race.terms.least_rate:
        caveats.append(
            f"no useful model reaches {race.terms.least_rate:,.0f} predictions a second on this machine, so the "
            f"quickest was chosen, at {chosen.rate:,.0f}; ask for a lower rate, or use a coarser mesh"
        )
    return caveats


def summary(models: Sequence[Details], named: bool, rate: float, least_rate: float | None) -> Details:
    """The details of the last job, which had most of the time, with what holds for all jobs.

    For named outputs, `models` keeps the details of each job.
    """
    details = models[-1] | {"rate": round(rate, 1), "least_rate": least_rate, "caveats": list(models[-1]["caveats"])}
    del details["outputs"]
    details.pop("learns", None)
    if not named:
        return details
    labelled = [(", ".join(model.get("learns") or model["outputs"]), model) for model in models]
    error = float(np.mean([model["validation_error"] for model in models]))
    for_all_jobs = {
        "models": list(models),
        "validation_error": error,
        "validation_loss": error**2,
        "chosen": "; ".join(f"{model['chosen']} for {label}" for label, model in labelled),
        "choice": " ".join(f"For {label}: {model['choice']}" for label, model in labelled),
        "caveats": [f"for {label}, {text}" for label, model in labelled for text in model["caveats"]],
        "candidates": [each | {"outputs": model["outputs"]} for model in models for each in model["candidates"]],
    }
    return details | for_all_jobs


def with_networks_of(first: Details, last: Details) -> Details:
    """The details of a search among regressions, with the networks that lost to those in the `first` search."""
    networks = [each for each in first["candidates"] if is_network(each["family"])]
    details = last | {name: first[name] for name in ("stop_reason", "stop_code")}
    details["candidates"] = last["candidates"] + networks
    if "models" in last:
        details["models"] = []
        for model in last["models"]:
            own = [each for each in networks if each["outputs"] == model["outputs"]]
            details["models"].append(model | {"candidates": model["candidates"] + own})
    return details


def describe(candidates: Sequence[Details]) -> str:
    """Name each family in the model once, by falling weight: one may have been trained from several starts."""
    members = [each for each in candidates if each["weight"]]
    weights: dict[str, list[float]] = {}
    for each in members:
        weights.setdefault(each["family"], []).append(each["weight"])
    parts = []
    for family, shares in sorted(weights.items(), key=lambda item: -sum(item[1])):
        name = family if len(shares) == 1 else f"{len(shares)} runs of {family}"
        parts.append(name if len(weights) == 1 else f"{name} ({sum(shares):.0%})")
    return parts[0] if len(members) == 1 else f"an average of {', '.join(parts)}"


def _reason(race: Race, chosen: Option) -> str:
    """Why the chosen model won, against the most accurate single one besides it."""

    def ratio(option: Option) -> float:
        theirs, ours = option.compared(chosen)
        return float(theirs.mean() / (ours.mean() or np.finfo(float).tiny ** 0.5))

    others = [each for each in race.options() if len(each.shares) == 1 and each.shares != chosen.shares]
    if not others:
        return "No other model was tried."
    rival = min(others, key=ratio)
    theirs, ours = (percent(float(errors.mean())) for errors in rival.compared(chosen))
    name = next(iter(rival.shares)).name
    figures = f"{ours} at {chosen.rate:,.0f} predictions a second, against {theirs} at {rival.rate:,.0f} for {name}"
    if ratio(rival) >= 1:
        return f"It had a lower validation error than any other single model: {figures}."
    if rival.rate < (least := race.terms.least_rate):
        return f"The most accurate model is slower than the {least:,.0f} a second asked for: {figures}."
    return f"No slower model was better by more than the validation noise and the margin for its cost: {figures}."
