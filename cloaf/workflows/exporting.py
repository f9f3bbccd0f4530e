"""Writing a regressor for deployment: `cloaf export --onnx`."""

import logging
from pathlib import Path
from typing import Any

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.hps.camera import CameraForm
from cloaf.hps.checkpoints import load_regressor
from cloaf.hps.onnx_export import OnnxExport, write_onnx
from cloaf.hps.regressor import Regressor
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import load_body

log = logging.getLogger(__name__)


def export_onnx(
    checkpoint: str | Path,
    output: str | Path,
    *,
    body: Body | str | Path | None = None,
    with_context: bool = False,
    class_path: str | type[Regressor] | None = None,
    class_arguments: dict[str, Any] | None = None,
    camera: CameraForm | None = None,
) -> OnnxExport:
    """Write a regressor as an ONNX file for any batch size, after checking with ONNX Runtime that it agrees with torch.

    The input `images` (N, 3, S, S) holds RGB crops as float32 in [0, 1]. A regressor that cannot do without a
    `CropContext` also takes its `boxes`, `image_sizes` and `intrinsics`. The outputs are a `Prediction`'s `rotations`,
    `betas` and `camera`, and the body's `joints` (N, J, 3), in metres and before the camera's translation.

    Args:
        checkpoint: anything that `cloaf.hps.load_regressor` reads.
        output: the file to write. Weights of more than 1.9 GB go beside it, with `.data` added to its name.
        body: the body that the regressor predicts, or its path; by default that of `cloaf.load_body()`.
        with_context: take the box and the camera as inputs, for a regressor that can also do without them.
        class_path: as for `load_regressor`.
        class_arguments: likewise.
        camera: likewise. The output `camera` always means s (X + t).
    """
    output = Path(output)
    if output.resolve() == Path(checkpoint).expanduser().resolve():
        raise InputError(f"{output}: is the checkpoint itself; give another name to `-o`")
    check_writable(output)
    body = body if isinstance(body, Body) else load_body(body)
    network = load_regressor(checkpoint, body, class_path=class_path, class_arguments=class_arguments, camera=camera)
    exported = write_onnx(network, body, output, with_context)
    if not body.is_open:
        log.warning(
            "%s: holds data derived from %s, such as its joints at rest and how betas move them, but no mesh; "
            "share the file only as that body's licence allows",
            output,
            body.name,
        )
    return exported
