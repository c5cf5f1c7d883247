"""Recognise a result folder, and open its report and its Keras model."""

from __future__ import annotations

import json
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_minn._registration import require_tensorflow

if TYPE_CHECKING:
    import keras

FORMAT = "keras-minn results"
FORMAT_VERSION = 2  # it added named outputs, time and shapes; other results are still written as 1
CHECKPOINT = "keras-minn-checkpoint"
GRAPH = "surrogate.npz"
KERAS_MODEL = "model.keras"
TEST_SAMPLES = "test.npz"
_LONGEST_CAUSE = 200  # letters of a message of Keras's, which may quote a whole model


def read_report(folder: str | Path) -> dict[str, Any]:
    """The contents of a result folder's ``report.json``.

    Errors are fractions: the mean over samples of the relative L2 error, unless the experiment defines its own. A value
    that is not finite is `null`. The keys are:

    - `format`, `format_version`, `kind`: `"keras-minn results"`, its version, and `"surrogate"` or `"uq"`.
    - `test_error`, `test_error_median`, `test_error_worst`: over the test samples.
    - `train_error`: over 100 to 1,000 of the samples that the model has learnt.
    - `peak`: for a field, the errors of its largest magnitude: the relative `error`, `error_worst` and signed `bias`;
      `shortfall`, the most that it was too low by; and `interval`, the usual relative half width at 90%.
    - `baselines`: test errors of the `training_mean`, and of `ridge` regression tuned on validation samples.
    - `seconds`, `parameters`: the time of training, and the number of trainable weights.
    - `train_samples`, `test_samples`, `input_width`, `output_width`: sizes.
    - `pictured_samples`: the rows of `test.npz` in the pictures.
    - `verdict`, `problems`: sentences; the judgement, and any part of the folder that could not be written.
    - `versions`, `files`: of Python and the libraries; all that was written.
    - `offset`: of an output that hardly leaves it. Its errors are relative to what is left without it.

    `train` adds `validation`, which says where the test errors come from: `"cross-validated"`,
    `"held out, then learnt"` or `"held out"`.
    Only in the last case has the model not learnt the test samples, and `train_samples` counts those
    that it has. It also adds `design` (`"scattered"`, `"factorial"` or `"one at a time"`), `repeats` (how many runs
    repeat another), `transforms` (each output's form), `start` (the figures of the surrogate that it went on from),
    `left_out` and `suspect` (the bad runs that were left out, and kept), `aligned_signs` (of these outputs),
    `seed`, `time_budget`, `test_indices` (rows of your arrays, unless the test samples were given apart),
    `output_shape`, `candidates` (the models tried), `chosen`, `validation_error`, `fixed_outputs`,
    `logarithmic_inputs` and `stop_reason`. `run` adds `experiment`, `model`, `seed`, `recipe`, `supports`,
    `paper_error`, `departures` (from the paper's recipe, in words), `epochs`, `stop_reason` and `path`.
    """
    path = Path(folder) / "report.json"
    remedy = "give the folder that `keras-minn run` or `keras-minn train` wrote"
    if not path.is_file():
        if checkpoints(path.parent):
            raise FileNotFoundError(f"{folder} holds an unfinished run; finish it by the same command with --resume")
        cause = "it has no report.json" if path.parent.exists() else "it does not exist"
        raise FileNotFoundError(f"{folder} is not a result folder ({cause}); {remedy}")
    try:
        report = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON ({error}); {remedy}") from error
    if not _is_ours(report):
        raise ValueError(f"{path} is not a keras-minn report; {remedy}")
    if report["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{folder} has format version {report['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade keras-minn"
        )
    return report


def _is_ours(report: object) -> bool:
    if not isinstance(report, dict) or report.get("format") != FORMAT:
        return False
    return isinstance(report.get("format_version"), int) and isinstance(report.get("files"), list)


def checkpoints(folder: Path) -> list[Path]:
    """The checkpoint, and any files named after it."""
    return [*folder.glob(f"{CHECKPOINT}*"), *folder.glob(f".{CHECKPOINT}*")]


def load_model(folder: str | Path) -> keras.Model:
    """The model of a result folder, if it has only our layers and Keras's plain ones. No code in the file is run."""
    path = model_path(folder)
    require_tensorflow()

    import keras

    from keras_minn.folder.plain import foreign

    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read("config.json"))
        loaded_part = {**config, "compile_config": None}
        name = next(foreign(loaded_part), None)
        if name is None:
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (ValueError, TypeError, KeyError, OSError, RecursionError, zipfile.BadZipFile, zlib.error) as error:
        first_line = str(error).strip().partition("\n")[0]
        cause = first_line.partition(". ")[0][:_LONGEST_CAUSE]
        raise ValueError(f"cannot load {path} ({cause}); restore the file, or train again") from error
    raise ValueError(
        f"{path} holds {name!r}, which is neither ours nor a plain Keras layer, and might run code or read files; "
        "if you trust the file, open it with keras.saving.load_model"
    )


def model_path(folder: str | Path) -> Path:
    """The model file of a result folder, after the checks that need no TensorFlow."""
    if read_report(folder).get("shapes"):
        raise ValueError(
            f"{folder} was trained on shapes that vary, so it has a Keras model only for a given mesh; use "
            "`keras-minn export --mesh`, or keras_minn.load(folder).to_keras(mesh)"
        )
    path = Path(folder) / KERAS_MODEL
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} has no model.keras; give the folder that `keras-minn run` or `keras-minn train` wrote"
        )
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is damaged or cut short; restore the file, or train again")
    return path


def model_identity(path: Path) -> str:
    """The checksums of the parts of a `.keras` file, which change when another model is saved over it."""
    with zipfile.ZipFile(path) as archive:
        return " ".join(f"{member.CRC:08x}" for member in archive.infolist())
