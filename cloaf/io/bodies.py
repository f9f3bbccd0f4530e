"""Finding, reading and writing body model files."""

import os
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays, mesh_id
from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS, SMPL_PARENTS
from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError
from cloaf.io.cache import cached_tables
from cloaf.io.containers import read_container
from cloaf.io.smplx_models import smplx_content
from cloaf.io.unpickle import as_array
from cloaf.paths import ASSETS

if TYPE_CHECKING:
    from torch import nn

    from cloaf.body.model import Body

VERSION = 1
MAX_VERTICES = 30_000
MAX_BYTES = 4 << 30
OPEN_BODY = ASSETS / "open_body.npz"
OPEN_BODIES = {"smpl": (OPEN_BODY, "the open body"), "smplx": (ASSETS / "open_smplx.npz", "the open SMPL-X body")}
OPEN_SMPLX = Path("open-smplx")
"""In place of a path, this names the open body in SMPL-X's layout."""
FAMILIES = {24: "smpl", 52: "smplh", 55: "smplx"}
SITES = {
    "smpl": "https://smpl.is.tue.mpg.de",
    "smplh": "https://mano.is.tue.mpg.de",
    "smplx": "https://smpl-x.is.tue.mpg.de",
}
_GENDERS = {"n": "neutral", "m": "male", "f": "female"}
_FACE_VERTICES = {6890: (332, 2800, 6260, 583, 4071), 10475: (9120, 9448, 9929, 6, 616)}
"""Nose, left and right eye, left and right ear on the licensed meshes, by their vertex count."""
_LIMB_JOINTS = (16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8)


def gender_named(text: str) -> str | None:
    """`neutral`, `male` or `female` from their usual spellings; None for anything else."""
    text = text.strip().lower()
    return _GENDERS.get(text) or (text if text in _GENDERS.values() else None)


@dataclass(frozen=True)
class ModelFile:
    path: Path
    family: str
    gender: str


def _identify(path: Path) -> ModelFile | None:
    """What an official file name says."""
    name = path.name.lower()
    if match := re.fullmatch(r"basicmodel_(f|m|neutral)_lbs_10_207_0_v1\.\d\.0\.(pkl|npz)", name):
        return ModelFile(path, "smpl", str(gender_named(match[1])))
    if match := re.fullmatch(r"(smpl[hx]?)_(neutral|male|female)\.(pkl|npz)", name):
        return ModelFile(path, match[1], match[2])
    if name == "model.npz" and (gender := gender_named(path.parent.name)):
        return ModelFile(path, "smplh", gender)
    return None


def files_below(folder: Path) -> list[Path]:
    """Files down to the depth at which the downloads unpack, shallowest first."""
    return [path for depth in range(4) for path in sorted(folder.glob("*/" * depth + "*.*")) if path.is_file()]


def find_model(folder: Path, gender: str, family: str | None) -> Path:
    """The model of a gender below a folder: of the given family if it is there, else SMPL, SMPL-H or SMPL-X."""
    found = [model for path in files_below(folder) if (model := _identify(path))]
    if not found and (folder / "model.npz").is_file():
        return folder / "model.npz"
    if family not in {model.family for model in found}:
        family = min((model.family for model in found), default=family or "smpl")
    if matching := [model.path for model in found if (model.family, model.gender) == (family, gender)]:
        return max(matching, key=lambda path: ("v1.1" in path.name, path.suffix == ".npz"))
    present = ", ".join(sorted({f"{model.gender} {model.family}" for model in found})) or "no model"
    raise InputError(
        f"{folder}: has no {gender} {family} model. Looked three folders deep for {f'{family}_{gender}'.upper()}"
        f".pkl or .npz, basicmodel_*_lbs_10_207_0_v1.*.pkl and {gender}/model.npz, and found {present}. "
        f"Register at {SITES[str(family)]} and unpack the download there, or name one model file"
    )


def chosen_path(path: str | Path | None) -> Path | None:
    """The body that the user chose, by argument or by `CLOAF_BODY`; None for the open body."""
    chosen = path or os.environ.get("CLOAF_BODY")
    return Path(chosen).expanduser() if chosen else None


def load_body(
    path: "str | Path | nn.Module | None" = None, *, gender: str = "neutral", family: str | None = None
) -> "Body":
    """Load SMPL, SMPL-H or SMPL-X as downloaded; by default, what `CLOAF_BODY` names, or else the open body.

    Args:
        path: a model file (.pkl or .npz), or a folder that holds models under their official names.
            `open-smplx` names the open body with SMPL-X's 55 joints. Or a model that `smplx` has loaded: `SMPL`,
            `SMPLH`, `SMPLX`, their `Layer` forms or a subclass, on any device. Its tables are copied. Poses for
            the body are then what `smplx` calls `full_pose`, which includes the hands' mean.
        gender: `neutral`, `male` or `female`; chooses within a folder.
        family: `smpl`, `smplh` or `smplx`; the one to prefer within a folder.
    """
    from cloaf.body.model import Body

    if path is None or isinstance(path, str | os.PathLike):
        return Body.of(read_body(path, gender, family))
    name = f"the {type(path).__name__} object"
    return Body.of(_identified(_fields(name, smplx_content(path)), name, getattr(path, "J_regressor_extra", None)))


def read_body(path: str | Path | None, gender: str = "neutral", family: str | None = None) -> BodyArrays:
    """`load_body`, without torch."""
    if (named := gender_named(gender)) is None or family not in (None, *SITES):
        raise InputError(f"no body is {gender!r}, {family!r}; give neutral, male or female, and smpl, smplh or smplx")
    if (chosen := chosen_path(path)) is None:
        return open_body("smpl")
    if chosen == OPEN_SMPLX and not chosen.exists():
        return open_body("smplx")
    if not chosen.exists():
        raise InputError(
            f"{chosen}: no such file or folder; register at {SITES[family or 'smpl']} to download the models, "
            "or leave out --body and CLOAF_BODY to use the open body"
        )
    file = find_model(chosen, named, family) if chosen.is_dir() else chosen
    extra = find_beside(chosen, "J_regressor_extra.npy")
    return _load(file, file.stat().st_mtime_ns, extra)


def find_beside(chosen: Path, name: str) -> Path | None:
    """A companion file below the chosen folder, or beside the chosen file or its folder."""
    places = files_below(chosen) if chosen.is_dir() else [chosen.parent / name]
    above = (chosen if chosen.is_dir() else chosen.parent).resolve().parent / name
    return next((path for path in [*places, above] if path.name == name and path.is_file()), None)


@cache
def open_body(family: str) -> BodyArrays:
    file, name = OPEN_BODIES[family]
    return _body(_fields(file, read_container(file, MAX_BYTES)), name, is_open=True)


@cache
def open_families() -> dict[str, str]:
    """The family of each open body, by its `mesh_id`."""
    found = {}
    for family, (path, _) in OPEN_BODIES.items():
        with np.load(path) as file:
            found[mesh_id(file["f"])] = family
    return found


@lru_cache(4)
def _load(path: Path, modified: int, extra_regressor: Path | None) -> BodyArrays:
    fields = _fields(path, read_container(path, MAX_BYTES))
    if extra_regressor and len(fields["template"]) == 6890 and mesh_id(fields["faces"]) not in open_families():
        return _identified(fields, str(path), read_regressor(extra_regressor, (9, 6890)))
    return _identified(fields, str(path), None)


def _identified(fields: dict[str, Any], name: str, extra_regressor: Any) -> BodyArrays:
    """A body, with the keypoints that are known for its mesh. `extra_regressor` is SPIN's, (9, 6890), or None."""
    if family := open_families().get(mesh_id(fields["faces"])):
        if fields["keypoint_regressor"] is None and FAMILIES[len(fields["parents"])] == family:
            fields["keypoint_regressor"] = open_body(family).keypoint_regressor
    elif fields["keypoint_regressor"] is None and len(fields["template"]) in _FACE_VERTICES:
        fields["keypoint_regressor"] = _licensed_keypoints(
            len(fields["parents"]), len(fields["template"]), extra_regressor
        )
    return _body(fields, name, is_open=family is not None)


def _body(fields: dict[str, Any], name: str, is_open: bool) -> BodyArrays:
    body = BodyArrays(**fields, name=name, is_open=is_open)
    body.derived("store", lambda: cached_tables)
    return body


def read_regressor(path: Path, shape: tuple[int, int]) -> NDArray[np.float64]:
    """A joint regressor such as `J_regressor_h36m.npy`."""
    content = read_container(path, MAX_BYTES)
    if not (isinstance(content, np.ndarray) and content.shape == shape and content.dtype.kind == "f"):
        raise InputError(f"{path}: is not an array of shape {shape}; use the file from the authors' data download")
    return content.astype(np.float64)


def _licensed_keypoints(joints: int, vertices: int, extra_regressor: Any) -> NDArray[np.float64]:
    regressor = np.zeros((17, joints + vertices))
    regressor[np.arange(17), [*(joints + v for v in _FACE_VERTICES[vertices]), *_LIMB_JOINTS]] = 1
    if getattr(extra_regressor, "shape", None) == (9, vertices):  # people label hips further out than SMPL's joints lie
        regressor[[12, 11]] = np.pad(as_numpy(extra_regressor)[:2], ((0, 0), (joints, 0)))
    return regressor


def hips_are_joints(body: BodyArrays) -> bool:
    """Whether a body's hip keypoints are only its hip joints, for want of `J_regressor_extra.npy`."""
    return body.keypoint_regressor is not None and not body.keypoint_regressor[11:13, body.num_joints :].any()


def _fields(path: Path | str, content: Any) -> dict[str, Any]:
    def fault(cause: str) -> InputError:
        return InputError(f"{path}: {cause}; give an SMPL, SMPL-H or SMPL-X model file as downloaded")

    def array(key: str, *shape: int | None) -> NDArray[np.float64]:
        if not isinstance(content, dict) or key not in content:
            raise fault(f"is not a body model, since it has no `{key}`")
        try:
            values = np.array(as_array(content[key]), np.float64, order="C")
        except Exception as error:  # a stand-in's state is whatever the file says
            raise fault(f"`{key}` is not an array of numbers ({str(error)[:80]})") from error
        if values.ndim != len(shape) or any(
            n not in (None, m) or not m for n, m in zip(shape, values.shape, strict=True)
        ):
            raise fault(f"`{key}` has shape {values.shape}, not {str(shape).replace('None', 'any')}")
        if not np.isfinite(values).all():
            raise fault(f"`{key}` holds NaN")
        return values

    template, tree = array("v_template", None, 3), array("kintree_table", 2, None)
    count, joints = len(template), tree.shape[1]
    if "cloaf_body_version" in content and array("cloaf_body_version") > VERSION:
        raise InputError(f"{path}: was written by a newer cloaf; upgrade")
    parents = np.r_[-1, tree[0, 1:].clip(-1, joints)].astype(np.int64)
    if joints not in JOINT_NAMES or tuple(parents[:SHARED_JOINTS]) != SMPL_PARENTS[:SHARED_JOINTS]:
        raise fault(f"its skeleton of {joints} joints is not of the SMPL family")
    if not all(0 <= parent < joint for joint, parent in enumerate(parents[1:], 1)):
        raise fault("`kintree_table` is not a tree")
    if count > MAX_VERTICES:
        raise fault(f"it has {count:,} vertices, over the limit of {MAX_VERTICES:,}")
    if not 0.3 < (size := np.ptp(template, axis=0).max()) < 4:
        raise fault(f"the body is {size:.3g} units across, so it is not in metres")
    faces, weights = array("f", None, 3), array("weights", count, joints)
    if faces.min() < 0 or faces.max() >= count or len(faces) > 3 * count:
        raise fault(f"`f` is not a mesh over vertices 0 to {count - 1}")
    if np.abs(weights.sum(1) - 1).max() > 1e-2:
        raise fault("the skinning `weights` do not sum to one")
    face_regressor = None
    if "lmk_faces_idx" in content:
        marked = array("lmk_faces_idx", None).astype(np.int64)
        if marked.min() < 0 or marked.max() >= len(faces):
            raise fault("`lmk_faces_idx` names faces that it does not have")
        face_regressor = np.zeros((len(marked), count))
        corners = faces[marked].astype(np.int64)
        np.put_along_axis(face_regressor, corners, array("lmk_bary_coords", len(marked), 3), 1)
    return {
        "face_regressor": face_regressor,
        "template": template,
        "faces": faces.astype(np.int64),
        "shapedirs": array("shapedirs", count, 3, None),
        "posedirs": array("posedirs", count, 3, 9 * (joints - 1)),
        "joint_regressor": array("J_regressor", joints, count),
        "weights": weights,
        "parents": parents,
        "keypoint_regressor": array("coco_regressor", 17, joints + count) if "coco_regressor" in content else None,
        "hand_mean": np.stack([array(f"hands_mean{side}", 45) for side in "lr"]) if "hands_meanl" in content else None,
        "hand_components": (
            np.stack([array(f"hands_components{side}", None, 45) for side in "lr"])
            if "hands_componentsl" in content
            else None
        ),
    }
