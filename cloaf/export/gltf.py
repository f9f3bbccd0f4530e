"""Writing motions as one binary glTF 2.0 file, with a skinned and animated mesh for each person.

A glTF document is JSON lists whose items refer to each other by index. An *accessor* is an item that describes one
array in the binary buffer.
"""

import json
import math
import struct
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.surfaces import vertex_normals
from cloaf.errors import InputError
from cloaf.export.animation import CONSTANT_OFFSET_M, Animation
from cloaf.export.morphs import Morphs, fit_morphs
from cloaf.io.atomic import atomic_path

MAX_TARGETS = 96
SKIN_COLOUR = [0.8, 0.7, 0.5, 1]

# These are fixed by the format.
ACCESSOR_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
COMPONENT_TYPES = {"<f4": 5126, "<u4": 5125, "<u2": 5123}
JOINTS_PER_SET = 4
ALIGNMENT = 4
HEADER_BYTES = 28
"""The file's header has 12, and each of its two chunks' has 8."""
MAX_BYTES = 1 << 32


def write_glb(path: Path, animations: Iterable[Animation]) -> None:
    """Write people's animations as one scene in a GLB file."""
    document = _Document()
    for animation in animations:
        _add_person(document, animation)
    text = json.dumps(document.tree()).encode()
    text += b" " * (-len(text) % ALIGNMENT)
    size = HEADER_BYTES + len(text) + len(document.buffer)
    if size >= MAX_BYTES:
        raise InputError(f"{path}: would be over GLB's limit of 4 GB; export fewer people at a time")
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        stream.write(struct.pack("<4sII", b"glTF", 2, size))
        stream.write(struct.pack("<I4s", len(text), b"JSON") + text)
        stream.write(struct.pack("<I4s", len(document.buffer), b"BIN\0") + document.buffer)


class _Document:
    """A glTF document with one scene and one animation, while it is being built."""

    def __init__(self) -> None:
        self.lists: dict[str, list[Any]] = defaultdict(list)
        self.buffer = bytearray()
        self.channels: list[dict[str, Any]] = []
        self.samplers: list[dict[str, Any]] = []
        self.scene_nodes: list[int] = []

    def add(self, list_name: str, item: dict[str, Any]) -> int:
        """Append an item to one of the document's lists, and return its index."""
        self.lists[list_name].append(item)
        return len(self.lists[list_name]) - 1

    def add_accessor(self, values: NDArray, dtype: str = "<f4", with_bounds: bool = False) -> int:
        """Append an array to the buffer, and return its accessor. glTF demands the bounds of positions and times."""
        rows = np.ascontiguousarray(values, dtype).reshape(len(values), -1)
        view = self.add("bufferViews", {"buffer": 0, "byteOffset": len(self.buffer), "byteLength": rows.nbytes})
        self.buffer += rows.tobytes() + bytes(-rows.nbytes % ALIGNMENT)
        accessor = {
            "bufferView": view,
            "componentType": COMPONENT_TYPES[dtype],
            "count": len(rows),
            "type": ACCESSOR_TYPES[rows.shape[1]],
        }
        if with_bounds:
            accessor["min"] = rows.min(axis=0).tolist()
            accessor["max"] = rows.max(axis=0).tolist()
        return self.add("accessors", accessor)

    def animate(self, node: int, property_name: str, times: int, values: NDArray) -> None:
        """Give a node's property these values at the times that the accessor `times` holds."""
        self.channels.append({"sampler": len(self.samplers), "target": {"node": node, "path": property_name}})
        self.samplers.append({"input": times, "output": self.add_accessor(values), "interpolation": "LINEAR"})

    def tree(self) -> dict[str, Any]:
        """Return the document's JSON."""
        return {
            **self.lists,
            "asset": {"version": "2.0", "generator": "cloaf"},
            "scene": 0,
            "scenes": [{"nodes": self.scene_nodes}],
            "materials": [{"pbrMetallicRoughness": {"baseColorFactor": SKIN_COLOUR, "metallicFactor": 0}}],
            "animations": [{"name": "motion", "channels": self.channels, "samplers": self.samplers}],
            "buffers": [{"byteLength": len(self.buffer)}],
        }


def _add_person(document: _Document, animation: Animation) -> None:
    """Add one person's skeleton and mesh to the scene."""
    body = animation.body
    times = document.add_accessor(animation.frames / animation.fps, with_bounds=True)
    skin = _add_skeleton(document, animation, times)
    morphs = _bind_pose_morphs(animation)

    attributes = {
        "POSITION": document.add_accessor(morphs.mean_vertices, with_bounds=True),
        "NORMAL": document.add_accessor(vertex_normals(morphs.mean_vertices, body.faces)),
        **_add_skinning_weights(document, body),
    }
    indices = document.add_accessor(body.faces.ravel(), "<u4")
    primitive: dict[str, Any] = {"attributes": attributes, "indices": indices, "material": 0}
    mesh: dict[str, Any] = {"primitives": [primitive]}
    mesh_index = document.add("meshes", mesh)
    node = document.add("nodes", {"name": f"person_{animation.track}", "mesh": mesh_index, "skin": skin})
    document.scene_nodes.append(node)

    # A single frame has no morph targets, and glTF allows no empty list.
    if len(morphs.targets):
        targets = [document.add_accessor(target, with_bounds=True) for target in morphs.targets]
        primitive["targets"] = [{"POSITION": target} for target in targets]
        mesh["weights"] = morphs.weights[0].tolist()
        document.animate(node, "weights", times, morphs.weights.ravel())


def _add_skeleton(document: _Document, animation: Animation, times: int) -> int:
    """Add an animated node for each joint, and return the skin that binds a mesh to them."""
    body = animation.body
    root_node = len(document.lists["nodes"])
    quaternions = _continuous_quaternions(animation)
    for joint, name in enumerate(body.joint_names):
        offsets = animation.offsets[:, joint]
        item = {"name": name, "translation": offsets[0].tolist(), "rotation": quaternions[0, joint].tolist()}
        children = np.flatnonzero(body.parents == joint)
        if len(children):
            item["children"] = (root_node + children).tolist()
        node = document.add("nodes", item)
        document.animate(node, "rotation", times, quaternions[:, joint])
        if joint == 0 or np.ptp(offsets, axis=0).max() > CONSTANT_OFFSET_M:
            document.animate(node, "translation", times, offsets)
    document.scene_nodes.append(root_node)

    # The bind pose is the rest pose of the mean shape. glTF's matrices are column-major, so row 3 is the translation.
    inverse_binds = np.tile(np.eye(4), (body.num_joints, 1, 1))
    inverse_binds[:, 3, :3] = -body.rest_joints(animation.betas.mean(axis=0))
    joint_nodes = list(range(root_node, root_node + body.num_joints))
    skin = {"joints": joint_nodes, "skeleton": root_node, "inverseBindMatrices": document.add_accessor(inverse_binds)}
    return document.add("skins", skin)


def _continuous_quaternions(animation: Animation) -> NDArray:
    """Return quaternions (T, J, 4) in xyzw order. Each has the sign that is nearer to the frame before."""
    quaternions = animation.rotations.as_quat().reshape(len(animation.frames), -1, 4)
    # q and -q are one rotation, but between opposite signs some players interpolate the long way round.
    dot_products = (quaternions[1:] * quaternions[:-1]).sum(axis=-1, keepdims=True)
    quaternions[1:] *= np.where(dot_products < 0, -1, 1).cumprod(axis=0)
    return quaternions


def _bind_pose_morphs(animation: Animation) -> Morphs:
    """Return the morph targets for a mesh that is bound to the skeleton of the motion's mean shape."""
    body = animation.body
    num_frames = len(animation.frames)
    rotations = animation.rotations.as_matrix().reshape(num_frames, -1, 3, 3)
    morphs = fit_morphs(body, rotations, animation.betas, MAX_TARGETS)
    if not len(morphs.targets):
        return morphs
    # Where the shape varies, the joints already carry the skin along as they shift. The targets must not do it again.
    joint_shifts = body.rest_joints(animation.betas) - body.rest_joints(animation.betas.mean(axis=0))
    shifts_by_target = np.linalg.lstsq(morphs.weights, joint_shifts.reshape(num_frames, -1), rcond=None)[0]
    skin_shifts = body.weights @ shifts_by_target.reshape(len(morphs.targets), -1, 3)
    return morphs._replace(targets=morphs.targets - skin_shifts)


def _add_skinning_weights(document: _Document, body: BodyArrays) -> dict[str, int]:
    """Add each vertex's joints and weights, in as many sets of four as it takes, and return those attributes."""
    joints_by_weight = np.argsort(-body.weights, axis=1)
    max_joints_per_vertex = (body.weights > 0).sum(axis=1).max()
    attributes = {}
    for index in range(math.ceil(max_joints_per_vertex / JOINTS_PER_SET)):
        joints = joints_by_weight[:, index * JOINTS_PER_SET : (index + 1) * JOINTS_PER_SET]
        weights = np.take_along_axis(body.weights, joints, axis=1).clip(0)
        # glTF asks for joint 0 wherever the weight is zero.
        attributes[f"JOINTS_{index}"] = document.add_accessor(np.where(weights > 0, joints, 0), "<u2")
        attributes[f"WEIGHTS_{index}"] = document.add_accessor(weights)
    return attributes
