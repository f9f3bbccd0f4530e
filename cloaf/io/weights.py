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
from cloaf.io.containers import read_container
from cloaf.io.text import existing_file

VERSION = 1
MAX_BYTES = 64 << 30
_STATE_DICT_KEYS = ("state_dict", "model", "model_state_dict")
"""The keys under which training scripts usually save a network's tensors."""
_PARALLEL_PREFIX = "module."
"""Torch's DataParallel and DDP put this before the name of each of a network's tensors."""


class Weights(NamedTuple):
    """The tensors of a file, on the CPU, and what the file says of them."""

    path: Path
    tensors: dict[str, Tensor]
    header: dict[str, Any]
    """`kind`, `architecture`, `mesh_id`, `body`, `family`; empty for a file that cloaf did not write."""
    prefix: str = ""
    """What the names began with in the file, if that was DataParallel's `module.`."""

    def expect(self, kind: str, body: Body | None) -> None:
        """Refuse weights of another kind of network, or made for another body than the one given."""
        if self.header.get("kind") != kind:
            content = f"a {self.header['kind']} network" if self.header else "no network that cloaf knows"
            raise InputError(f"{self.path}: holds {content}; give the weights of a {kind} network")
        if body is not None and self.header.get("mesh_id") != body.mesh_id:
            config = self._config_that_trains(kind)
            raise InputError(
                f"{self.path}: these weights were made for another body ({self.header.get('body')}) than {body.name}; "
                f"use that body, or train weights for this one with `cloaf train --config {config} --body FILE`"
            )

    def _config_that_trains(self, kind: str) -> str:
        """Return the name of the shipped config that trains such a network from nothing."""
        if kind != "regressor":
            return kind
        architecture = self.header["architecture"]
        is_photo = isinstance(architecture, dict) and architecture.get("kind") == "photo"
        return "photo_plain" if is_photo else "base"

    def load_into(self, network: nn.Module) -> None:
        """Load the tensors into a network. Each must find its place, and none of the network's may be left out."""
        state = network.state_dict()
        tensors = self.tensors
        keys_by_fault = {
            # Files from before torch 0.4.1 have no batch counters, which play no part in the result.
            "missing": [key for key in state if key not in tensors and not key.endswith("num_batches_tracked")],
            "unexpected": [key for key in tensors if key not in state],
            "of another shape": [key for key in tensors if key in state and state[key].shape != tensors[key].shape],
            "not finite": [key for key in tensors if not tensors[key].isfinite().all()],
        }
        faults = [f"{len(keys)} {fault} (such as {keys[0]})" for fault, keys in keys_by_fault.items() if keys]
        if faults:
            raise InputError(f"{self.path}: its tensors do not fit the network: {', '.join(faults)}; check the file")
        network.load_state_dict({**state, **tensors})


def header_for(kind: str, architecture: dict[str, Any], body: Body | None) -> dict[str, Any]:
    """Return the header to store with a network's tensors. `body` is None for a network that suits any body."""
    header: dict[str, Any] = {"version": VERSION, "kind": kind, "architecture": architecture}
    if body is not None:
        header.update(mesh_id=body.mesh_id, body=Path(body.name).name, family=FAMILIES[body.num_joints])
    return header


def write_weights(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    """Write a safetensors file, with the header as JSON in its metadata."""
    # safetensors refuses tensors that are strided or share memory.
    copies = {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()}
    with atomic_path(path) as scratch:
        # `save_file` would make a file that only its owner can read.
        scratch.write_bytes(save(copies, metadata={"cloaf": json.dumps(header)}))


def read_weights(path: str | Path) -> Weights:
    """Return the weights in a safetensors file or a torch checkpoint, without running any of its code."""
    path = existing_file(path, MAX_BYTES)
    with path.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"  # Such a file starts with a length in 8 bytes, and then JSON.
    tensors, header = _read_safetensors(path) if is_safetensors else _read_checkpoint(path)
    if not isinstance(header, dict) or (header and not {"kind", "architecture"} <= header.keys()):
        raise InputError(f"{path}: its description is damaged; copy or train it again")
    if header and header.get("version") != VERSION:
        raise InputError(f"{path}: has format version {header.get('version')}, not {VERSION}; upgrade cloaf")
    if header or not any(name.startswith(_PARALLEL_PREFIX) for name in tensors):
        return Weights(path, tensors, header)
    unwrapped = {name.removeprefix(_PARALLEL_PREFIX): tensor for name, tensor in tensors.items()}
    return Weights(path, unwrapped, header, _PARALLEL_PREFIX)


def _read_safetensors(path: Path) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors and the unchecked header of a safetensors file."""
    try:
        with safe_open(path, "pt") as file:
            keys = file.keys()
            tensors = {key: file.get_tensor(key) for key in keys}
            metadata = file.metadata() or {}
            return tensors, json.loads(metadata.get("cloaf", "{}"))
    except (SafetensorError, ValueError) as error:
        raise InputError(f"{path}: is truncated or damaged ({error}); copy or download it again") from error


def _read_checkpoint(path: Path) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors and the unchecked header of a state dict, or of a training checkpoint that holds one."""
    content = read_container(path, MAX_BYTES)
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds no named tensors; save the model's `state_dict()`")
    state = next((content[key] for key in _STATE_DICT_KEYS if key in content), content)
    if not isinstance(state, dict):
        raise InputError(f"{path}: holds a whole pickled model, which cannot be read safely; save its `state_dict()`")

    header = content.get("cloaf", {})
    prefix = "network." if isinstance(header, dict) and header else ""  # Our training holds it as `network`.
    tensors = {}
    for key, value in state.items():
        if not hasattr(value, "__array__"):
            continue
        try:
            tensors[str(key).removeprefix(prefix)] = torch.as_tensor(value)
        except (TypeError, ValueError) as error:  # A pose file, for one, has arrays of text.
            raise InputError(
                f"{path}: is no checkpoint, since `{key}` is no tensor; give a network's weights"
            ) from error
    return tensors, header
