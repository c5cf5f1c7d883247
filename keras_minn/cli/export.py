"""``keras-minn export``: a result folder's surrogate as an ONNX file."""

from argparse import Namespace

from fem import Dataset

from ..export.onnx_format import check_onnx, export_onnx
from ..folder.reading import load_model, model_path
from ._shared import check_file, show, start_tensorflow


def execute(args: Namespace) -> None:
    check_file(args.onnx, (".onnx",), args.overwrite)
    model_path(args.folder)
    test = Dataset.load(args.folder / "test.npz")
    beside = check_onnx(args.onnx, test, args.overwrite)
    start_tensorflow()
    difference = export_onnx(load_model(args.folder), args.onnx, test, overwrite=args.overwrite)
    if not args.quiet:
        show(
            {
                "wrote": f"{args.onnx} ({args.onnx.stat().st_size / 1e6:,.2f} MB)",
                "beside it": ", ".join(file.name for file in beside),
                "checked": f"onnxruntime agrees with Keras to {difference:.1e}, relative",
            }
        )
