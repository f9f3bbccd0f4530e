"""The recipes of released regressors, and what several devices and `torch.compile` ask of a network."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

import cloaf
from cloaf.hps import load_regressor
from cloaf.training.recipes.catalogue import build_task, load_recipe
from cloaf.workflows import export_checkpoint, train
from tests.hps import plain

RENDERS = {"kind": "rendered", "takes": 2, "take_frames": 1, "size": 64}
BEDLAM_CLIFF = partial(plain.bedlam_cliff, width=18, num_joints=22, num_betas=11)


def task_with(model):
    config = {"output": "unused", "model": model, "data": {"train": {"renders": RENDERS}}}
    return build_task(load_recipe(config)).train()


def write_smplx(folder, body55):
    """Not the open body, since its faces are in another order, and with an eleventh shape."""
    np.savez(
        folder / "SMPLX_NEUTRAL.npz",
        v_template=body55.template,
        f=body55.faces[::-1],
        shapedirs=np.pad(body55.shapedirs[..., :10], ((0, 0), (0, 0), (0, 1)), constant_values=1e-3),
        posedirs=body55.posedirs.astype(np.float32),
        J_regressor=body55.joint_regressor,
        weights=body55.weights,
        kintree_table=np.array([body55.parents, range(55)]),
        keypoint_regressor=body55.keypoint_regressor,
    )
    return folder / "SMPLX_NEUTRAL.npz"


def small_run(recipe, checkpoint, body, folder):
    """A shipped recipe for one step on two renders. Other tests cover its collision terms."""
    return {
        "extends": recipe,
        "output": str(folder / "run"),
        "body": str(body),
        "model": {"checkpoint": str(checkpoint)},
        "data": {"train": {"coco": None, "unlabelled": None, "bedlam": None, "renders": RENDERS}, "val": None},
        "loss": {"cloaf": {"weight": 0}, "coap": {"weight": 0}},
        "hardware": {"accelerator": "cpu", "workers": 0, "compile": False},
        "trainer": {"steps": 1, "batch_size": 1},
    }


@pytest.mark.parametrize(
    ("recipe", "imitate", "size"),
    [
        ("cliff", partial(plain.cliff, encoder=plain.resnet50, prefix="module."), 256),
        ("bedlam_cliff", BEDLAM_CLIFF, 224),
        ("camerahmr", partial(plain.transformer, variant="camerahmr"), 256),
    ],
)
def test_a_recipe_fine_tunes_its_checkpoint_and_exports_it_as_it_came(recipe, imitate, size, models, body55, tmp_path):
    release = imitate(torch.rand(1, 3, size, size), torch.rand(1, 3))
    torch.save(release.content, tmp_path / "released.pt")
    body = write_smplx(tmp_path, body55) if recipe == "bedlam_cliff" else models
    weights = train(small_run(recipe, tmp_path / "released.pt", body, tmp_path))

    export_checkpoint(weights.with_name("last.ckpt"), tmp_path / "tuned.pt")
    tuned = torch.load(tmp_path / "tuned.pt")[next(iter(release.content))]
    assert {key: tensor.shape for key, tensor in tuned.items()} == {
        key: tensor.shape for key, tensor in release.exported.items()
    }
    unchanged = {key for key, tensor in tuned.items() if torch.equal(tensor, release.exported[key])}
    unused = {key for key in tuned if any(name in key for name in ("final_layer", "downsample_module", "deckp"))}
    convolutions = {key for key, tensor in tuned.items() if tensor.ndim == 4}
    assert unused <= unchanged and not (convolutions - unused) & unchanged
    for file in [*tmp_path.glob("*.pt"), weights, weights.with_name("last.ckpt")]:  # They are large.
        file.unlink()


def test_the_hmr2_recipe_compiles_its_network_and_keeps_the_tensors_names(models, tmp_path, monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    release = plain.transformer(torch.rand(1, 3, 256, 256), torch.rand(1, 3), "hmr2", sizes=(16, 1, 8, 1))
    torch.save(release.content, tmp_path / "released.pt")
    config = small_run("hmr2", tmp_path / "released.pt", models, tmp_path)
    del config["hardware"]["compile"]
    network = load_regressor(train(config), cloaf.load_body(models))
    assert graphs and network.state_dict().keys() == release.exported.keys()


@pytest.mark.parametrize(
    "model",
    [
        {"checkpoint": "photo"},
        {"architecture": {"kind": "hmr", "backbone": "resnet10t", "image_size": 64, "keypoint_stages": [2, 3]}},
        {"architecture": {"kind": "camerahmr", "width": 16, "depth": 2, "head_width": 8, "head_depth": 1}},
    ],
    ids=["photo", "hmr", "camerahmr"],
)
def test_every_parameter_that_trains_gets_a_gradient_as_plain_ddp_needs(model):
    task = task_with(model)
    sum(task.losses(default_collate([task.samples[0], task.samples[1]])).values()).backward()
    parameters = dict(task.network.named_parameters())
    assert not [name for name, parameter in parameters.items() if parameter.requires_grad and parameter.grad is None]
    frozen = {".".join(name.split(".")[:2]) for name, parameter in parameters.items() if not parameter.requires_grad}
    assert frozen == ({"backbone.centre", "backbone.regress"} if "checkpoint" in model else set())
    assert not task.may_have_idle_parameters


def test_ddp_is_told_to_look_for_idle_parameters_in_a_users_network():
    assert task_with({"architecture": {"kind": "custom", "class_path": "tests.hps.tiny.Tiny"}}).may_have_idle_parameters


def test_a_run_whose_optimiser_held_movenets_idle_heads_resumes():
    task = task_with({"checkpoint": "photo"})
    earlier = torch.optim.AdamW(task.network.parameters())
    trained = [parameter for parameter in task.network.parameters() if parameter.requires_grad]
    for number, parameter in enumerate(trained):
        earlier.state[parameter] = {"step": torch.tensor(float(number))}
    checkpoint = {"optimizer_states": [earlier.state_dict()]}

    task.on_load_checkpoint(checkpoint)
    optimizer = task.configure_optimizers()["optimizer"]
    optimizer.load_state_dict(checkpoint["optimizer_states"][0])
    assert [optimizer.state[parameter]["step"] for parameter in trained] == list(range(len(trained)))
