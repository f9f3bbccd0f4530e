"""Trained networks on disk: tensors, the settings that rebuild the network, and the body that they were made for."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import FAMILIES
from cloaf.io.text import existing_file

VERSION = 1
MAX_BYTES = 64 << 30


class Weights(NamedTuple):
    path: Path
    tensors: dict[str, Tensor]
    header: dict[str, Any]
    """`kind`, `architecture`, `mesh_id`, `body`, `family`; empty for a file that cloaf did not write."""

    def expect(self, kind: str, body: Body | None) -> None:
        """Refuse weights of another kind of network, or made for another body than the one given."""
        if self.header.get("kind") != kind:
            found = f"a {self.header['kind']} network" if self.header else "no network that cloaf knows"
            raise InputError(f"{self.path}: holds {found}; give the weights of a {kind} network")
        if body is not None and self.header.get("mesh_id") != body.mesh_id:
            raise InputError(
                f"{self.path}: these weights were made for another body ({self.header.get('body')}) than {body.name}; "
                f"use that body, or train weights for this one with `cloaf train --config {kind} --body FILE`"
            )

    def load_into(self, network: nn.Module) -> None:
        """Every tensor of the file must find its place, and none of the network's may stay as initialised."""
        own = network.state_dict()
        # Files from before torch 0.4.1 have no batch counters, which play no part in the result.
        missing = [key for key in own if key not in self.tensors and not key.endswith("num_batches_tracked")]
        faults = {
            "missing": missing,
            "unexpected": [key for key in self.tensors if key not in own],
            "of another shape": [key for key, t in self.tensors.items() if key in own and own[key].shape != t.shape],
            "not finite": [key for key, tensor in self.tensors.items() if not tensor.isfinite().all()],
        }
        if told := [f"{len(keys)} {fault} (such as {keys[0]})" for fault, keys in faults.items() if keys]:
            raise InputError(f"{self.path}: its tensors do not fit the network: {', '.join(told)}; check the file")
        network.load_state_dict({**own, **self.tensors})


def header_for(kind: str, architecture: dict[str, Any], body: Body | None) -> dict[str, Any]:
    made_for = {} if body is None else {"mesh_id": body.mesh_id, "body": Path(body.name).name}
    made_for |= {} if body is None else {"family": FAMILIES[body.num_joints]}
    return {"version": VERSION, "kind": kind, "architecture": architecture, **made_for}


def write_weights(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    with atomic_path(path) as scratch:
        plain = {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()}
        scratch.write_bytes(save(plain, {"cloaf": json.dumps(header)}))  # `save_file` would make it private


def read_weights(path: str | Path) -> Weights:
    """Read a safetensors file or a torch checkpoint onto the CPU, without running any of its code."""
    path = existing_file(path, MAX_BYTES)
    with path.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"
    tensors, header = _read_safetensors(path) if is_safetensors else _read_checkpoint(path)
    if not isinstance(header, dict) or (header and not {"kind", "architecture"} <= header.keys()):
        raise InputError(f"{path}: its description is damaged; copy or train it again")
    if header and header.get("version") != VERSION:
        raise InputError(f"{path}: has format version {header.get('version')}, not {VERSION}; upgrade cloaf")
    return Weights(path, tensors, header)


def _read_safetensors(path: Path) -> tuple[dict[str, Tensor], Any]:
    try:
        with safe_open(path, "pt") as file:
            keys = file.keys()
            return {key: file.get_tensor(key) for key in keys}, json.loads((file.metadata() or {}).get("cloaf", "{}"))
    except (SafetensorError, ValueError) as error:
        raise InputError(f"{path}: is truncated or damaged ({error}); copy or download it again") from error


def _read_checkpoint(path: Path) -> tuple[dict[str, Tensor], Any]:
    from cloaf.io.containers import read_container

    content = read_container(path, MAX_BYTES)
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds no named tensors; save the model's `state_dict()`")
    header = content.get("cloaf", {})
    state = next((content[k] for k in ("state_dict", "model", "model_state_dict") if k in content), content)
    if not isinstance(state, dict):
        raise InputError(f"{path}: holds a whole pickled model, which cannot be read safely; save its `state_dict()`")
    prefix = "network." if isinstance(header, dict) and header else "module."
    tensors = {}
    for key, value in state.items():
        if not hasattr(value, "__array__"):
            continue
        try:
            tensors[str(key).removeprefix(prefix)] = torch.as_tensor(value)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{path}: is no checkpoint, since `{key}` is no tensor; give a network's weights"
            ) from error
    return tensors, header
