"""Write a regressor as ONNX, or in the layout that it came in: SPIN's, HMR2.0's, CLIFF's or another's."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf export`."""
    parser.add_argument(
        "checkpoint",
        type=Path,
        metavar="CHECKPOINT",
        help="a run's model.safetensors or last.ckpt; with --onnx, also a released checkpoint, `photo` or `base`",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")
    parser.add_argument(
        "--onnx", action="store_true", help="write ONNX, from `images` to `rotations`, `betas`, `camera` and `joints`"
    )
    options.add_body(parser)
    parser.add_argument(
        "--with-context", action="store_true", help="take boxes and intrinsics too, where the regressor can do without"
    )
    options.add_checkpoint_form(parser)


def run(args: Namespace) -> int:
    """Write the file, and print what it holds."""
    if args.onnx:
        return _export_onnx(args)
    if args.body or args.with_context or args.class_path or args.class_arguments or args.camera:
        raise InputError("only ONNX needs a body, a context, a class or a camera; add `--onnx`, or leave those out")
    layout = workflows.export_checkpoint(args.checkpoint, args.output)
    print(f"{args.output}: in the layout of {layout}")
    return 0


def _export_onnx(args: Namespace) -> int:
    """Write the ONNX file, and print its inputs, its outputs and the result of its check."""
    exported = workflows.export_onnx(
        args.checkpoint,
        args.output,
        body=args.body,
        with_context=args.with_context,
        class_path=args.class_path,
        class_arguments=args.class_arguments,
        camera=args.camera,
    )
    files = " and ".join(str(path) for path in exported.files)
    print(f"{files}: ONNX Runtime agrees with torch to {exported.difference:.1e}")
    print(f"  inputs:  {_shapes(exported.inputs)}")
    print(f"  outputs: {_shapes(exported.outputs)}")
    return 0


def _shapes(row_shapes: dict[str, tuple[int, ...]]) -> str:
    """Return names and shapes as text, such as `betas (N, 10), camera (N, 3)`."""
    return ", ".join(f"{name} (N, {', '.join(map(str, shape))})" for name, shape in row_shapes.items())
