"""Finding and loading body models: the licensed SMPL, SMPL-H and SMPL-X, and the open body that ships with cloaf."""

import os
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays, mesh_id
from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError
from cloaf.io.body_tables import NUM_KEYPOINTS, body_tables
from cloaf.io.cache import cached_tables
from cloaf.io.containers import read_container
from cloaf.io.smplx_models import smplx_content
from cloaf.paths import ASSETS

if TYPE_CHECKING:
    from torch import nn

    from cloaf.body.model import Body

MAX_BYTES = 4 << 30
OPEN_BODY = ASSETS / "open_body.npz"
OPEN_BODIES = {"smpl": (OPEN_BODY, "the open body"), "smplx": (ASSETS / "open_smplx.npz", "the open SMPL-X body")}
"""The file and the name of the open body, by family."""
OPEN_SMPL = Path("open-smpl")
OPEN_SMPLX = Path("open-smplx")
"""In place of a path, these name the open body in each layout, wherever cloaf is installed."""
FAMILIES = {24: "smpl", 52: "smplh", 55: "smplx"}
"""A body's family, by its number of joints."""
SITES = {
    "smpl": "https://smpl.is.tue.mpg.de",
    "smplh": "https://mano.is.tue.mpg.de",
    "smplx": "https://smpl-x.is.tue.mpg.de",
}
SEARCH_DEPTH = 3
"""The downloads unpack their models at most this many folders deep."""
_GENDERS = {"n": "neutral", "m": "male", "f": "female"}

SMPL_VERTICES = 6890
NUM_EXTRA_JOINTS = 9
"""The rows of SPIN's `J_regressor_extra.npy`. The first two are the right and the left hip."""
_FACE_VERTICES = {SMPL_VERTICES: (332, 2800, 6260, 583, 4071), 10475: (9120, 9448, 9929, 6, 616)}
"""Nose, left and right eye, left and right ear on the licensed meshes, by their vertex count."""
_LIMB_JOINTS = (16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8)
"""SMPL's joints for COCO's keypoints 5 to 16: shoulders, elbows, wrists, hips, knees and ankles, left first."""
_COCO_LEFT_HIP = 11
_COCO_RIGHT_HIP = 12


def load_body(
    path: "str | Path | nn.Module | None" = None, *, gender: str = "neutral", family: str | None = None
) -> "Body":
    """Load SMPL, SMPL-H or SMPL-X as downloaded; by default, what `CLOAF_BODY` names, or else the open body.

    Args:
        path: a model file (.pkl or .npz), or a folder that holds models under their official names.
            `open-smpl` names the open body, and `open-smplx` the same with SMPL-X's 55 joints. Or a model that
            `smplx` has loaded: `SMPL`, `SMPLH`, `SMPLX`, their `Layer` forms or a subclass, on any device. Its tables
            are copied. Poses for the body are then what `smplx` calls `full_pose`, which includes the hands' mean.
        gender: `neutral`, `male` or `female`; chooses within a folder.
        family: `smpl`, `smplh` or `smplx`; the one to prefer within a folder.
    """
    from cloaf.body.model import Body  # This imports torch, which `read_body` does without.

    if path is None or isinstance(path, str | os.PathLike):
        return Body.of(read_body(path, gender, family))
    name = f"the {type(path).__name__} object"
    tables = body_tables(name, smplx_content(path))
    extra_regressor = getattr(path, "J_regressor_extra", None)  # SPIN's subclass of `smplx.SMPL` has one.
    return Body.of(_body_with_keypoints(tables, name, extra_regressor))


def read_body(path: str | Path | None, gender: str = "neutral", family: str | None = None) -> BodyArrays:
    """Return the body that `load_body` gives for a path, as NumPy tables and without importing torch."""
    full_gender = parse_gender(gender)
    if full_gender is None or family not in (None, *SITES):
        raise InputError(f"no body is {gender!r}, {family!r}; give neutral, male or female, and smpl, smplh or smplx")
    chosen = chosen_path(path)
    if chosen is None or (chosen == OPEN_SMPL and not chosen.exists()):
        return open_body("smpl")
    if chosen == OPEN_SMPLX and not chosen.exists():
        return open_body("smplx")
    if not chosen.exists():
        raise InputError(
            f"{chosen}: no such file or folder; register at {SITES[family or 'smpl']} to download the models, "
            "or leave out --body and CLOAF_BODY to use the open body"
        )
    file = find_model(chosen, full_gender, family) if chosen.is_dir() else chosen
    extra_regressor_file = find_beside(chosen, "J_regressor_extra.npy")
    return _read_model(file, file.stat().st_mtime_ns, extra_regressor_file)


@cache
def open_body(family: str) -> BodyArrays:
    """Return the open body in the layout of "smpl" or "smplx"."""
    file, name = OPEN_BODIES[family]
    return _new_body(body_tables(file, read_container(file, MAX_BYTES)), name, is_open=True)


@cache
def open_families() -> dict[str, str]:
    """Return the family of each open body, by its `mesh_id`."""
    families = {}
    for family, (path, _) in OPEN_BODIES.items():
        with np.load(path) as file:
            families[mesh_id(file["f"])] = family
    return families


@lru_cache(4)
def _read_model(path: Path, modified_ns: int, extra_regressor_file: Path | None) -> BodyArrays:
    """Return the body in a model file. `modified_ns` is only there to make the cache miss when the file changes."""
    tables = body_tables(path, read_container(path, MAX_BYTES))
    # The open body has as many vertices as SMPL, but they are other vertices.
    has_smpl_mesh = len(tables["template"]) == SMPL_VERTICES and mesh_id(tables["faces"]) not in open_families()
    extra_regressor = None
    if extra_regressor_file and has_smpl_mesh:
        extra_regressor = read_regressor(extra_regressor_file, (NUM_EXTRA_JOINTS, SMPL_VERTICES))
    return _body_with_keypoints(tables, str(path), extra_regressor)


def _new_body(tables: dict[str, Any], name: str, is_open: bool) -> BodyArrays:
    """Return a body that keeps its slow tables in the user's cache. `cloaf.body` itself may not touch files."""
    body = BodyArrays(**tables, name=name, is_open=is_open)
    body.derived("store", lambda: cached_tables)
    return body


# COCO's keypoints, which the licensed files do not define


def _body_with_keypoints(tables: dict[str, Any], name: str, extra_regressor: Any) -> BodyArrays:
    """Return a body with the keypoints that are known for its mesh. `extra_regressor` is SPIN's, (9, V), or None."""
    open_family = open_families().get(mesh_id(tables["faces"]))
    num_joints = len(tables["parents"])
    num_vertices = len(tables["template"])
    if "keypoint_regressor" not in tables:
        if open_family == FAMILIES[num_joints]:
            tables["keypoint_regressor"] = open_body(FAMILIES[num_joints]).keypoint_regressor
        elif open_family is None and num_vertices in _FACE_VERTICES:
            tables["keypoint_regressor"] = _licensed_keypoints(num_joints, num_vertices, extra_regressor)
    return _new_body(tables, name, is_open=open_family is not None)


def _licensed_keypoints(num_joints: int, num_vertices: int, extra_regressor: Any) -> NDArray[np.float64]:
    """Return COCO's keypoints on a licensed mesh, as weights (17, J + V) of its joints and then its vertices."""
    face_columns = [num_joints + vertex for vertex in _FACE_VERTICES[num_vertices]]
    regressor = np.zeros((NUM_KEYPOINTS, num_joints + num_vertices))
    regressor[np.arange(NUM_KEYPOINTS), [*face_columns, *_LIMB_JOINTS]] = 1
    # People label hips further out than SMPL's joints lie, and SPIN's regressor has them there.
    if getattr(extra_regressor, "shape", None) == (NUM_EXTRA_JOINTS, num_vertices):
        hips = as_numpy(extra_regressor)[:2]
        regressor[[_COCO_RIGHT_HIP, _COCO_LEFT_HIP]] = np.pad(hips, ((0, 0), (num_joints, 0)))
    return regressor


def hips_are_joints(body: BodyArrays) -> bool:
    """Return whether a body's hip keypoints are only its hip joints, for want of `J_regressor_extra.npy`."""
    if body.keypoint_regressor is None:
        return False
    vertex_weights = body.keypoint_regressor[[_COCO_LEFT_HIP, _COCO_RIGHT_HIP], body.num_joints :]
    return not vertex_weights.any()


def read_regressor(path: Path, shape: tuple[int, int]) -> NDArray[np.float64]:
    """Return a joint regressor of the given shape (K, V), from a file such as `J_regressor_h36m.npy`."""
    content = read_container(path, MAX_BYTES)
    if not (isinstance(content, np.ndarray) and content.shape == shape and content.dtype.kind == "f"):
        raise InputError(f"{path}: is not an array of shape {shape}; use the file from the authors' data download")
    return content.astype(np.float64)


# Finding the files


class ModelFile(NamedTuple):
    """A file that has one of the official names."""

    path: Path
    family: str
    gender: str


def chosen_path(path: str | Path | None) -> Path | None:
    """Return the body that the user chose, by argument or by `CLOAF_BODY`, or None for the open body."""
    chosen = path or os.environ.get("CLOAF_BODY")
    return Path(chosen).expanduser() if chosen else None


def parse_gender(text: str) -> str | None:
    """Return `neutral`, `male` or `female` for that word or its first letter in any case, and None for other text."""
    text = text.strip().lower()
    return text if text in _GENDERS.values() else _GENDERS.get(text)


def find_model(folder: Path, gender: str, family: str | None) -> Path:
    """Return the model of a gender below a folder: of `family` if it is there, or else SMPL, SMPL-H or SMPL-X."""
    models = [model for model in map(_parse_model_name, _files_below(folder)) if model]
    if not models and (folder / "model.npz").is_file():
        return folder / "model.npz"
    families = {model.family for model in models}
    if family not in families:
        family = min(families, default=family or "smpl")  # The alphabet has them in the order of preference.
    matches = [model.path for model in models if model.family == family and model.gender == gender]
    if matches:
        return max(matches, key=lambda path: ("v1.1" in path.name, path.suffix == ".npz"))

    usual_name = f"{family}_{gender}".upper()
    present = ", ".join(sorted({f"{model.gender} {model.family}" for model in models})) or "no model"
    raise InputError(
        f"{folder}: has no {gender} {family} model. Looked three folders deep for {usual_name}"
        f".pkl or .npz, basicmodel_*_lbs_10_207_0_v1.*.pkl and {gender}/model.npz, and found {present}. "
        f"Register at {SITES[str(family)]} and unpack the download there, or name one model file"
    )


def find_beside(chosen: Path, name: str) -> Path | None:
    """Return the file of that name below the chosen folder, or beside the chosen file, or one folder up."""
    folder = chosen if chosen.is_dir() else chosen.parent
    candidates = _files_below(folder) if chosen.is_dir() else [folder / name]
    candidates.append(folder.resolve().parent / name)
    return next((path for path in candidates if path.name == name and path.is_file()), None)


def _files_below(folder: Path) -> list[Path]:
    """Return the files down to `SEARCH_DEPTH`, shallowest first."""
    patterns = ["*/" * depth + "*.*" for depth in range(SEARCH_DEPTH + 1)]
    return [path for pattern in patterns for path in sorted(folder.glob(pattern)) if path.is_file()]


def _parse_model_name(path: Path) -> ModelFile | None:
    """Return the family and the gender that an official file name tells, or None for any other name."""
    name = path.name.lower()
    if match := re.fullmatch(r"basicmodel_(f|m|neutral)_lbs_10_207_0_v1\.\d\.0\.(pkl|npz)", name):
        return ModelFile(path, "smpl", str(parse_gender(match[1])))
    if match := re.fullmatch(r"(smpl[hx]?)_(neutral|male|female)\.(pkl|npz)", name):
        return ModelFile(path, family=match[1], gender=match[2])
    # The SMPL-H download for AMASS has a folder for each gender.
    if name == "model.npz" and (gender := parse_gender(path.parent.name)):
        return ModelFile(path, "smplh", gender)
    return None
