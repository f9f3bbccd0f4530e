"""Loading implicit bodies from weight files."""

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
"""Each kind of model's network, and the settings that describe its architecture."""


def pretrained(name: str, body: Body) -> ImplicitBody:
    """Return the shipped model of that name. It was trained for the open body, and is refused for any other."""
    if name not in KINDS:
        raise InputError(f"no implicit body is called {name!r}; choose from {', '.join(KINDS)}")
    return load(ASSETS / f"{name}.safetensors", body)


def shipped_coap_for(body: Body) -> ImplicitBody:
    """Return the shipped COAP on any body. It sees each part as points in its joint's frame, so it carries over."""
    weights = read_weights(ASSETS / "coap.safetensors")
    sizes = validate(CoapSizes, weights.header["architecture"], weights.path)
    is_its_own_body = body.mesh_id == weights.header["mesh_id"]
    trained_on = None if is_its_own_body else Body.of(open_body("smpl"))
    return _frozen(Coap(body, sizes, trained_on=trained_on), weights)


def load(path: str | Path, body: Body) -> ImplicitBody:
    """Return a model that `cloaf train` wrote, or one of COAP's released checkpoints, frozen and ready to query."""
    weights = read_weights(path)
    if not weights.header:
        model = Coap(body, CoapSizes(), released=True)
        return _frozen(model, _released_coap_weights(weights, body))

    kind = str(weights.header["kind"])
    if kind != "coap":
        body = _open_body_for(weights, body)
    # Weights of any other kind are refused here, as not being COAP's.
    weights.expect(kind if kind in KINDS else "coap", body)
    network_class, sizes_class = KINDS[kind]
    sizes = validate(sizes_class, weights.header["architecture"], path)
    return _frozen(network_class(body, sizes), weights)


def load_by_name_or_path(name: str | Path, body: Body) -> ImplicitBody:
    """Return the shipped model of that name, or else the model in that file."""
    return pretrained(str(name), body) if str(name) in KINDS else load(name, body)


def family_of(name: str | Path) -> str | None:
    """Return which model of a folder of bodies a file of weights is for, or None if it does not say."""
    return None if str(name) in KINDS else read_weights(name).header.get("family")


def _frozen(model: ImplicitBody, weights: Weights) -> ImplicitBody:
    """Return the model with these weights, in evaluation mode and without gradients."""
    weights.load_into(model)
    return model.eval().requires_grad_(False)


def _open_body_for(weights: Weights, body: Body) -> Body:
    """Return the open body that a learned body was trained on, in place of the other one. They share a skeleton."""
    if not body.is_open:
        return body
    family = open_families().get(weights.header.get("mesh_id", ""))
    if not family or family == FAMILIES[body.num_joints]:
        return body
    return Body.of(open_body(family))


def _released_coap_weights(weights: Weights, body: Body) -> Weights:
    """Return a released checkpoint without its partition, which follows from the body, once that fits this body."""
    tensors = weights.tensors
    if "query_encoder.lin0.weight" not in tensors or "partitioner.parents" not in tensors:
        raise InputError(f"{weights.path}: is not a COAP checkpoint; give one such as coap_smpl_neutral.ckpt")

    num_joints = len(tensors["partitioner.parents"])
    vertex_ids = tensors.get("partitioner.tight_vert_selector")
    has_other_mesh = vertex_ids is not None and vertex_ids.max() >= len(body.template)
    if body.is_open or num_joints != body.num_joints or has_other_mesh:
        made_for = "SMPL-X" if num_joints == 55 else "SMPL"
        raise InputError(
            f"{weights.path}: these weights were made for another body ({made_for}) than {body.name}; pass that body"
        )
    learned = {name: tensor for name, tensor in tensors.items() if not name.startswith("partitioner.")}
    learned.pop("k_one_hot", None)
    return weights._replace(tensors=learned)
