"""Writing motions as one binary glTF 2.0 file, with a skinned and animated mesh for each person."""

import json
import struct
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import vertex_normals
from cloaf.errors import InputError
from cloaf.export.animation import Animation, morphs
from cloaf.io.atomic import atomic_path

MOST_TARGETS = 96
_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
_COMPONENTS = {"<f4": 5126, "<u4": 5125, "<u2": 5123}


class _Document:
    def __init__(self) -> None:
        self.lists: dict[str, list[Any]] = defaultdict(list)
        self.binary = bytearray()
        self.channels: list[dict[str, Any]] = []
        self.samplers: list[dict[str, Any]] = []
        self.roots: list[int] = []

    def add(self, kind: str, item: dict[str, Any]) -> int:
        self.lists[kind].append(item)
        return len(self.lists[kind]) - 1

    def accessor(self, values: NDArray, dtype: str = "<f4", bounds: bool = False) -> int:
        rows = np.ascontiguousarray(values, dtype).reshape(len(values), -1)
        view = self.add("bufferViews", {"buffer": 0, "byteOffset": len(self.binary), "byteLength": rows.nbytes})
        self.binary += rows.tobytes() + bytes(-rows.nbytes % 4)
        item = {
            "bufferView": view,
            "componentType": _COMPONENTS[dtype],
            "count": len(rows),
            "type": _TYPES[rows.shape[1]],
        }
        return self.add(
            "accessors", item | ({"min": rows.min(0).tolist(), "max": rows.max(0).tolist()} if bounds else {})
        )

    def animate(self, node: int, path: str, times: int, values: NDArray) -> None:
        self.channels.append({"sampler": len(self.samplers), "target": {"node": node, "path": path}})
        self.samplers.append({"input": times, "output": self.accessor(values), "interpolation": "LINEAR"})

    def skeleton(self, animation: Animation, times: int) -> int:
        body, first = animation.body, len(self.lists["nodes"])
        quaternions = animation.rotations.as_quat().reshape(len(animation.frames), -1, 4)
        flips = np.where((quaternions[1:] * quaternions[:-1]).sum(-1, keepdims=True) < 0, -1, 1)
        quaternions[1:] *= flips.cumprod(0)  # players interpolate the short way only between equal signs
        for joint, name in enumerate(body.joint_names):
            offsets, children = animation.offsets[:, joint], first + np.flatnonzero(body.parents == joint)
            item = {"name": name, "translation": offsets[0].tolist(), "rotation": quaternions[0, joint].tolist()}
            node = self.add("nodes", item | ({"children": children.tolist()} if len(children) else {}))
            self.animate(node, "rotation", times, quaternions[:, joint])
            if joint == 0 or np.ptp(offsets, axis=0).max() > 1e-7:
                self.animate(node, "translation", times, offsets)
        binds = np.tile(np.eye(4), (body.num_joints, 1, 1))
        binds[:, 3, :3] = -body.rest_joints(animation.betas.mean(0))  # glTF's matrices are column after column
        self.roots.append(first)
        joints = list(range(first, first + body.num_joints))
        return self.add("skins", {"joints": joints, "skeleton": first, "inverseBindMatrices": self.accessor(binds)})

    def person(self, animation: Animation) -> None:
        body, times = animation.body, self.accessor(animation.frames / animation.fps, bounds=True)
        skin = self.skeleton(animation, times)
        vertices, targets, weights = morphs(
            body,
            animation.rotations.as_matrix().reshape(len(animation.frames), -1, 3, 3),
            animation.betas,
            MOST_TARGETS,
        )
        # The skin is bound to the mean skeleton, so a frame's own rest joints are taken out of its morph.
        shifts = body.rest_joints(animation.betas) - body.rest_joints(animation.betas.mean(0))
        if len(targets):
            fitted = np.linalg.lstsq(weights, shifts.reshape(len(shifts), -1), rcond=None)[0]
            targets = targets - body.weights @ fitted.reshape(len(targets), -1, 3)
        attributes = {
            "POSITION": self.accessor(vertices, bounds=True),
            "NORMAL": self.accessor(vertex_normals(vertices, body.faces)),
        }
        strongest = np.argsort(-body.weights, axis=1)
        for k in range(((body.weights > 0).sum(1).max() + 3) // 4):
            joints = strongest[:, 4 * k : 4 * k + 4]
            shares = np.take_along_axis(body.weights, joints, 1).clip(0)
            attributes[f"JOINTS_{k}"] = self.accessor(joints * (shares > 0), "<u2")
            attributes[f"WEIGHTS_{k}"] = self.accessor(shares)
        primitive: dict[str, Any] = {
            "attributes": attributes,
            "indices": self.accessor(body.faces.ravel(), "<u4"),
            "material": 0,
        }
        mesh: dict[str, Any] = {"primitives": [primitive]}
        node = self.add("nodes", {"name": f"person_{animation.track}", "mesh": self.add("meshes", mesh), "skin": skin})
        self.roots.append(node)
        if len(targets):
            primitive["targets"] = [{"POSITION": self.accessor(target, bounds=True)} for target in targets]
            mesh["weights"] = weights[0].tolist()
            self.animate(node, "weights", times, weights.ravel())


def write_glb(path: Path, animations: Iterable[Animation]) -> None:
    document = _Document()
    for animation in animations:
        document.person(animation)
    tree = {
        **document.lists,
        "asset": {"version": "2.0", "generator": "cloaf"},
        "scene": 0,
        "scenes": [{"nodes": document.roots}],
        "materials": [{"pbrMetallicRoughness": {"baseColorFactor": [0.8, 0.7, 0.5, 1], "metallicFactor": 0}}],
        "animations": [{"name": "motion", "channels": document.channels, "samplers": document.samplers}],
        "buffers": [{"byteLength": len(document.binary)}],
    }
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    if (size := 28 + len(text) + len(document.binary)) >= 1 << 32:
        raise InputError(f"{path}: would be over GLB's limit of 4 GB; export fewer people at a time")
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        stream.write(struct.pack("<4sIII4s", b"glTF", 2, size, len(text), b"JSON") + text)
        stream.write(struct.pack("<I4s", len(document.binary), b"BIN\0") + document.binary)
