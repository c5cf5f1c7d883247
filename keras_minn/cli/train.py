"""``keras-minn train``: a surrogate from the user's snapshots."""

import math
import time
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from fem import Dataset

from ..folder.writing import checkpoint_path, release
from ..report import write_results
from ..report.results import scored_samples
from ..report.scores import ridge_error
from ..surrogate.splitting import FEWEST_SAMPLES, check_trainable, split_at_random
from ._shared import reading_options, start_tensorflow, summarise

_SHORTEST_TRAINING = 2.0  # seconds; below this nothing would be learnt


def execute(args: Namespace) -> None:
    checkpoint = checkpoint_path(args.out, args.overwrite, args.resume)
    try:
        _train(args, checkpoint)
    finally:
        release(args.out)


def check_samples(data: Dataset, outputs: str) -> None:
    """Raise unless `data` can be split and scored."""
    try:
        check_trainable(data, FEWEST_SAMPLES + 1)
    except ValueError as error:
        raise ValueError(f"{outputs}: {error}") from error


def _train(args: Namespace, checkpoint: Path) -> None:
    data = Dataset.read(args.mesh, args.inputs, args.outputs, allow_noise=args.allow_noise, **reading_options(args))
    check_samples(data, args.outputs)
    count = min(max(1, round(args.test_share * len(data))), len(data) - FEWEST_SAMPLES)
    train, _, test_rows = split_at_random(data, count, args.seed)
    test, layout = data.take(test_rows), data.output_layout
    details = {
        "seed": args.seed,
        "time_budget": args.time,
        "output_shape": layout.shape if layout else None,
        "baselines": {"ridge": ridge_error(train, test, args.seed)},
        "test_indices": test_rows,
    }
    start_tensorflow()
    from ..surrogate.fit import train_surrogate

    begun = time.monotonic()
    closing, each_unet = _closing_seconds(train, test)
    budget = args.started + args.time - begun - closing
    if budget < _SHORTEST_TRAINING:
        needed = math.ceil(args.time - budget + _SHORTEST_TRAINING)
        message = f"--time {args.time:g} is too short: starting, training and saving take {needed} s or more"
        warnings.warn(message, stacklevel=1)
    budget = max(budget, _SHORTEST_TRAINING)
    fit = train_surrogate(train, budget, args.seed, int(not args.quiet), checkpoint, each_unet, args.rate)
    seconds = time.monotonic() - begun
    details = fit.details | details
    report = write_results(args.out, fit.model, train, test, fit.history, seconds, details, args.overwrite)
    if not args.quiet:
        summarise(report, args.out)


def _closing_seconds(train: Dataset, test: Dataset) -> tuple[float, float]:
    """About what scoring, exporting, drawing and exiting take on two cores, and what each U-net adds to that."""
    nodes = train.output_space.dim // train.output_space.components
    values = np.size(train.inputs) + np.size(train.outputs)
    return 5 + 1.5e-4 * nodes + 1e-7 * values, 3.8 + 1e-4 * nodes + 3e-7 * (len(test) + scored_samples(train)) * nodes
