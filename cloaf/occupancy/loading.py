"""Implicit bodies from weight files."""

from pathlib import Path
from typing import Any

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES, open_body, open_families
from cloaf.io.configs import validate
from cloaf.io.weights import Weights, read_weights
from cloaf.occupancy.coap.network import Coap, CoapSizes
from cloaf.occupancy.hipnet.network import HipNet, StoredHipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.xavatar.network import StoredXAvatar, XAvatar
from cloaf.paths import ASSETS

KINDS: dict[str, tuple[Any, Any]] = {
    "coap": (Coap, CoapSizes),
    "hipnet": (HipNet, StoredHipNet),
    "xavatar": (XAvatar, StoredXAvatar),
}


def pretrained(name: str, body: Body) -> ImplicitBody:
    """The shipped model of that name. It was trained for the open body, and is refused for any other."""
    if name not in KINDS:
        raise InputError(f"no implicit body is called {name!r}; choose from {', '.join(KINDS)}")
    return load(ASSETS / f"{name}.safetensors", body)


def coap_for(body: Body) -> ImplicitBody:
    """The shipped COAP on any body. It sees each part as points in its joint's frame, so it carries over."""
    weights = read_weights(ASSETS / "coap.safetensors")
    like = None if body.mesh_id == weights.header["mesh_id"] else Body.of(open_body("smpl"))
    model = Coap(body, validate(CoapSizes, weights.header["architecture"], weights.path), like=like)
    weights.load_into(model)
    return model.eval().requires_grad_(False)


def load(path: str | Path, body: Body) -> ImplicitBody:
    """A model that `cloaf train` wrote, or one of COAP's released checkpoints; frozen, and ready to query."""
    weights = read_weights(path)
    if weights.header:
        kind = str(weights.header["kind"])
        if kind != "coap" and body.is_open and (family := open_families().get(weights.header.get("mesh_id", ""))):
            body = body if FAMILIES[body.num_joints] == family else Body.of(open_body(family))  # one skeleton
        weights.expect(kind if kind in KINDS else "coap", body)
        network, sizes = KINDS[kind]
        model = network(body, validate(sizes, weights.header["architecture"], path))
    else:
        model, weights = Coap(body, CoapSizes(), released=True), _released_coap(weights, body)
    weights.load_into(model)
    return model.eval().requires_grad_(False)


def named(name: str | Path, body: Body) -> ImplicitBody:
    """A shipped model by its name, or else a file."""
    return pretrained(str(name), body) if str(name) in KINDS else load(name, body)


def family_of(name: str | Path) -> str | None:
    """Which model of a folder of bodies a file of weights is for, if it says."""
    return None if str(name) in KINDS else read_weights(name).header.get("family")


def _released_coap(weights: Weights, body: Body) -> Weights:
    """Leave out the stored partition, which follows from the body, once it is seen to be this body's."""
    tensors = weights.tensors
    if "query_encoder.lin0.weight" not in tensors or "partitioner.parents" not in tensors:
        raise InputError(f"{weights.path}: is not a COAP checkpoint; give one such as coap_smpl_neutral.ckpt")
    joints, selected = len(tensors["partitioner.parents"]), tensors.get("partitioner.tight_vert_selector")
    if body.is_open or joints != body.num_joints or (selected is not None and selected.max() >= len(body.template)):
        made_for = "SMPL-X" if joints == 55 else "SMPL"
        raise InputError(
            f"{weights.path}: these weights were made for another body ({made_for}) than {body.name}; pass that body"
        )
    return weights._replace(
        tensors={k: v for k, v in tensors.items() if k != "k_one_hot" and not k.startswith("partitioner.")}
    )
