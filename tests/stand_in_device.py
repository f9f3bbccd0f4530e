"""A device that is not the CPU, for machines with no GPU. It refuses what CUDA refuses, and counts transfers both ways.

Registering it lasts for the whole process, so `python -m tests.stand_in_device` does the work and prints the counts.
"""

import json
import sys
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.training import lifecycle

PACKAGE = Path(__file__).parents[1] / "cloaf"
aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE = torch.device("standin", 0)
TAKE_HOST_INDICES = aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default
WAITS = (
    aten._local_scalar_dense.default,
    aten.nonzero.default,
    aten.masked_select.default,
    aten._unique2.default,
    aten.equal.default,
    aten._linalg_check_errors.default,
)
STEP_LOSS = "{cloaf: {weight: 200, flow: neural}, coap: {weight: 0.5}, gradient_share: 1}"
"""The collision terms of the whole training steps that are measured."""
reads = []
"""For each wait for the device, the line of cloaf that caused it."""
uploads = []
"""Likewise for each copy to the device."""


def place():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(str(PACKAGE)):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).relative_to(PACKAGE)}:{frame.f_lineno}" if frame else "elsewhere"


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)  # A GPU's tensors are saved as plain ones too.

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return dispatch(op, args, kwargs or {})


def tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def map_tensors(function, value):
    """Like torch's `tree_map`, which would take most of the time here."""
    if isinstance(value, list | tuple):
        return type(value)([map_tensors(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def on_host(tensor):
    return tensor.held if isinstance(tensor, Remote) else tensor


@cache
def has_aliases(op):
    """Return whether an operator makes a view or works in place."""
    return any(argument.alias_info for argument in op._schema.arguments)


def dispatch(op, args, kwargs):
    tensors = list(tensors_in([*args, *kwargs.values()]))
    wanted = kwargs.get("device")
    remote = any(isinstance(t, Remote) for t in tensors)
    if not remote and (wanted is None or wanted.type != DEVICE.type):
        return op(*args, **kwargs)
    has_mask = False
    if op in TAKE_HOST_INDICES:
        indices = [index for index in args[1] if index is not None]
        uploads.extend(place() for index in indices if not isinstance(index, Remote))
        has_mask = any(isinstance(index, Remote) and index.dtype == torch.bool for index in indices)
        tensors = [args[0], *args[2:3]] if isinstance(args[0], Remote) else tensors
    if op is not aten.copy_.default and remote and any(not isinstance(t, Remote) and t.ndim for t in tensors):
        raise RuntimeError(f"{op} mixes devices")
    to_host = (wanted is not None and wanted.type == "cpu") or (
        op is aten.copy_.default and type(args[0]) is not Remote
    )
    if to_host or has_mask or op in WAITS:
        reads.append(place())
    if op in (aten._to_copy.default, aten.copy_.default) and not isinstance(args[op is aten.copy_.default], Remote):
        uploads.append(place())
    options = {name: map_tensors(on_host, value) for name, value in kwargs.items()}
    result = op(*map_tensors(on_host, args), **options | ({"device": torch.device("cpu")} if wanted else {}))
    if to_host:
        return result
    result = map_tensors(Remote, result)
    return return_and_correct_aliasing(op, args, kwargs, result) if remote and has_aliases(op) else result


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return dispatch(op, args, kwargs or {})


def copy_from(source, target, *_):
    uploads.append(place())
    target.held.copy_(source)
    return target


# `torch.tensor` goes round Python's dispatch, and straight to these.
library = torch.library.Library("aten", "IMPL")
library.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Remote(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)
library.impl("_copy_from", copy_from, "PrivateUse1")


def counted(work, is_first_use):
    if is_first_use:
        work()  # This makes the tables.
    before = len(reads)
    work()
    return len(reads) - before


def training_step(folder, model):
    """Train for three steps under Lightning, and return the reads and the uploads of the second.

    It runs from its batch's upload to the next batch's, so it has the optimiser and the logging in it.
    """
    from cloaf.training.recipes.catalogue import build_task, load_recipe
    from cloaf.training.run import fit

    renders = "{path: null, takes: 2, take_frames: 3}"
    words = ["--output", str(folder / model), "--model", f"{{checkpoint: {model}, cache_features: false}}"]
    words += ["--data", f"{{train: {{renders: {renders}}}, test: null}}", "--loss", STEP_LOSS]
    words += ["--trainer", "{steps: 3, batch_size: 2, log_every: 1, clip_gradients: 1}"]
    if model == "photo-plain":
        words += ["--model.freeze", "[backbone]", "--data.projected", f"{{path: {folder}, count: 2}}"]
    task = build_task(load_recipe("demo", words))

    marks = []

    def mark(batch, _):
        assert isinstance(next(task.parameters()), Remote)
        marks.append((len(reads), len(uploads)))
        if len(marks) == 3:
            raise Measured
        return batch

    task.on_before_batch_transfer = mark
    hardware = {"accelerator": CPUAccelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
    with (
        mock.patch("cloaf.training.run.lightning_arguments", return_value=hardware),
        mock.patch.object(CPUAccelerator, "setup_device"),
        suppress(Measured),
    ):
        fit(task)
    _, start, end = marks
    return {"reads": reads[start[0] : end[0]], "uploads": uploads[start[1] : end[1]]}


class Measured(Exception):
    """Ends a run early."""


def whole_life(folder, name):
    """Train, resume, evaluate and infer on the device. Return a step's reads, and results beside those of the CPU."""
    from cloaf.training.task import Task
    from cloaf.workflows import evaluate
    from cloaf.workflows.predicting import Predictor

    marks = []

    def mark(task, batch, _):
        assert isinstance(next(task.parameters()), Remote)
        marks.append(len(reads))
        return batch

    def hardware(*_):
        return {"accelerator": CPUAccelerator(), "strategy": SingleDeviceStrategy(DEVICE)}

    config = lifecycle.config_for(folder, name)
    with (
        mock.patch("cloaf.training.run.lightning_arguments", hardware),
        mock.patch.object(CPUAccelerator, "setup_device"),
        mock.patch.object(Task, "on_before_batch_transfer", mark),
    ):
        lifecycle.train_and_resume(config)
    predictor = Predictor(DEVICE, nullcontext, workers=0, shares_work=False)
    with mock.patch.object(Predictor, "on_all_devices", return_value=predictor):
        report = evaluate(config)
    return {
        "num_steps": len(marks),
        "reads": reads[marks[-2] : marks[-1]],
        "mpjpe": [report["mpjpe"], evaluate(config)["mpjpe"]],
        "keypoints2d": [lifecycle.infer_photo(folder, name, on)["keypoints2d"].tolist() for on in ("standin", "cpu")],
    }


def measure(folder):
    """Transfers to the host at two batch sizes, for each kind of work."""
    import cloaf
    from cloaf.inference.detections import DetectedPerson
    from cloaf.inference.estimators import RegressionEstimator
    from cloaf.training.recipes.catalogue import build_task, load_recipe
    from tests.stand_ins import noisy_poses, write_motions

    body, found = cloaf.load_body(), {}
    for adjoint in (False, True):
        flow = cloaf.flow.NeuralFlow(body, adjoint=adjoint, steps=14)
        poses = noisy_poses(60, 1).float()
        poses = poses[~cloaf.check(body, poses).clean][:12]
        assert torch.allclose(flow(poses.to(DEVICE)).cpu(), flow(poses), atol=1e-3)
        batches = [poses[:size].to(DEVICE).requires_grad_() for size in (4, 12)]
        found[f"flow, adjoint {adjoint}"] = [
            counted(lambda f=flow, b=b: f(b).sum().backward(), is_first_use=b is batches[0]) for b in batches
        ]
    renders = f"{{kind: rendered, path: {write_motions(folder)}, takes: 2, take_frames: 3, pose_noise: 0.2}}"
    for model in ("base", "photo-plain"):
        words = ["--output", str(folder), "--model", f"{{checkpoint: {model}, freeze: [backbone]}}"]
        words += ["--data", f"{{train: {{renders: {renders}}}, val: {renders}, test: null}}"]
        words += ["--loss.cloaf", "{supervise_after: true, margin: 0.1}", "--loss.prior.weight", "1"]
        words += [] if model == "base" else ["--data.projected", f"{{path: {folder}, count: 4}}"]
        task = build_task(load_recipe(Path("demo"), words)).to(DEVICE)
        tests, image, everyone = task.held_out, np.zeros((64, 64, 3), np.uint8), task.held_out.dataset
        regression = RegressionEstimator(body, task.network, DEVICE, eft=False)
        for size in (2, 5):
            batch = torch.utils.data.default_collate([task.samples[k] for k in range(size)])
            batch, tests.dataset = type(batch)(*(part.to(DEVICE) for part in batch)), everyone.take(slice(size))
            people = [DetectedPerson(np.array([32.0, 32, 60]))] * size
            works = {
                "training": lambda t=task, b=batch: sum(t.train().losses(b).values()).backward(),
                "evaluation": lambda t=task, s=tests: s.score(s.predict(t.network.eval(), DEVICE), repair=False),
                "inference": lambda r=regression, p=people, i=image: r.estimate(i, p),
            }
            for name, work in works.items():
                found.setdefault(f"{name}, {model}", []).append(counted(work, is_first_use=size == 2))
    try:
        torch.ones(3).to(DEVICE) + torch.ones(3)
    except RuntimeError:
        return found
    raise AssertionError("the device lets mixed tensors pass")


if __name__ == "__main__":
    torch.autograd.set_multithreading_enabled(False)
    with Factories():
        folder = Path(sys.argv[1])
        by_batch_size = measure(folder)
        steps = {model: training_step(folder, model) for model in ("base", "photo-plain")}
        lifecycle.write_inputs(folder)
        lives = {name: whole_life(folder, name) for name in lifecycle.BODIES}
        print(json.dumps({"by_batch_size": by_batch_size, "steps": steps, "lives": lives}))
