"""COCO's person keypoints, and COCO-EFT's fits to them."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.datasets.coco_extras import Entry, focal_length_of, keypoints3d_of, sequence_columns, size_of
from cloaf.datasets.records import BOX_MARGIN, SMPL_LABELS, Records, aspect_of
from cloaf.errors import InputError
from cloaf.io.text import read_json, write_json

COCO_IN_SPIN24 = [19, 20, 21, 22, 23, 9, 8, 10, 7, 11, 6, 3, 2, 4, 1, 5, 0]
"""Where each COCO keypoint is among SPIN's 24, which are rows 25 to 48 of its 49."""
SPIN_BOX_PIXELS = 200
FEWEST_KEYPOINTS = 4
EFT_VERSION = 1


class Annotation(NamedTuple):
    image: str
    id: int
    bbox: NDArray  # x, y, width, height
    keypoints: NDArray  # (17, 3), confidence 1 or 0
    crowd: bool

    @property
    def box(self) -> NDArray:
        return np.r_[self.bbox[:2] + self.bbox[2:] / 2, BOX_MARGIN * self.bbox[2:].max()]

    @property
    def aspect(self) -> float:
        return aspect_of(np.array([[0, 0], self.bbox[2:]]))


@contextmanager
def laid_out_as(kind: str, path: Path) -> Iterator[None]:
    """Report a missing key or a wrong shape as the file's fault."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(
            f"{path}: is not laid out as {kind} ({cause}); check the file, and see docs/datasets.md"
        ) from error


def _read_people(path: Path) -> Iterator[tuple[Annotation, Entry, Entry]]:
    """Yield each person's annotation in the file's order, with their entries in `images` and `annotations`."""
    content = read_json(path, lambda item: {key: value for key, value in item.items() if key != "segmentation"})
    with laid_out_as("COCO annotations", path):
        images = {str(image["id"]): image for image in content["images"]}
        categories = content.get("categories") or []
        people = {
            str(c["id"]) for c in categories if str(c.get("name")).strip().lower() == "person" or len(categories) == 1
        }
        count = 0
        for entry in content["annotations"]:
            if people and "category_id" in entry and str(entry["category_id"]) not in people:
                continue
            image = images[str(entry["image_id"])]
            name = str(image["file_name"]).replace("\\", "/")
            keypoints = np.array(entry.get("keypoints") or [0] * 51, np.float64).reshape(17, 3)
            keypoints[:, 2] = keypoints[:, 2] > 0
            bbox = np.array(entry["bbox"], np.float64).reshape(4)
            crowd = str(entry.get("iscrowd")).lower() in ("1", "true", "1.0")
            yield Annotation(name, int(entry.get("id", count)), bbox, keypoints, crowd), image, entry
            count += 1


def read_annotations(path: Path) -> list[Annotation]:
    """Return every annotation of a person, in the file's order."""
    return [annotation for annotation, _, _ in _read_people(path)]


def read_coco(path: Path) -> Records:
    """Return the people who are no crowd, and who have enough keypoints in 2D or in 3D."""
    skipped: Counter[str] = Counter()
    kept = []
    for person, image, entry in _read_people(path):
        keypoints3d = keypoints3d_of(entry, path)
        if person.crowd:
            skipped["is a crowd"] += 1
        elif max(person.keypoints[:, 2].sum(), keypoints3d[:, 3].sum()) < FEWEST_KEYPOINTS:
            skipped[f"has under {FEWEST_KEYPOINTS} keypoints"] += 1
        else:
            kept.append((person, image, entry, keypoints3d))
    if not kept:
        return Records.of([], [], skipped=skipped)

    people, images, entries, all_keypoints3d = map(list, zip(*kept, strict=True))
    return Records.of(
        [person.image for person in people],
        [person.box for person in people],
        skipped=skipped,
        keypoints2d=[person.keypoints for person in people],
        keypoints3d=all_keypoints3d,
        annotation=[person.id for person in people],
        aspect=[person.aspect for person in people],
        focal_length=[focal_length_of(image, path) for image in images],
        image_size=[size_of(image) for image in images],
        **sequence_columns(images, entries, path),
    )


def read_eft(path: Path) -> Records:
    def compact(item: dict[str, Any]) -> Any:
        """As arrays straight away: the same records as lists of Python floats take twenty times the memory."""
        if "parm_pose" not in item:
            return item
        keypoints = np.array(item["gt_keypoint_2d"], np.float32).reshape(49, 3)[25:][COCO_IN_SPIN24]
        box = (*map(float, np.ravel(item["bbox_center"])), SPIN_BOX_PIXELS * float(np.ravel(item["bbox_scale"])[0]))
        matrices = np.array(item["parm_pose"], np.float32).reshape(24, 3, 3)
        betas = np.array(item["parm_shape"], np.float32)
        return (
            str(item["imageName"]),
            box,
            keypoints,
            matrices,
            betas.reshape(10),
            int(np.ravel(item.get("annotId") or -1)[0]),
        )

    def guarded(item: dict[str, Any]) -> Any:
        with laid_out_as("COCO-EFT", path):
            return compact(item)

    content = read_json(path, guarded)
    with laid_out_as("COCO-EFT", path):
        meta = content.get("meta") if isinstance(content.get("meta"), dict) else {}
        if meta.get("cloaf_version", EFT_VERSION) != EFT_VERSION:
            raise InputError(f"{path}: was written by a newer cloaf; upgrade")
        if not (rows := [row for row in content["data"] if isinstance(row, tuple)]):
            return Records.of([], [], skipped={"has no fit": len(content["data"])})
        images, boxes, keypoints, matrices, betas, ids = zip(*rows, strict=True)
        flat = np.concatenate(matrices)
        sound = np.linalg.det(np.nan_to_num(flat)) > 0.5
        poses = np.full((len(flat), 3), np.nan, np.float32)
        for part in np.array_split(np.flatnonzero(sound), 1 + len(flat) // 50_000):
            poses[part] = Rotation.from_matrix(flat[part]).as_rotvec()
        skipped = Counter({"has no fit": len(content["data"]) - len(rows)}) + Counter()
        made_for = str(meta.get("cloaf_body", SMPL_LABELS))
        return Records.of(
            images,
            boxes,
            made_for,
            skipped,
            keypoints2d=keypoints,
            pose=poses.reshape(-1, 72),
            betas=betas,
            annotation=ids,
        )


def write_eft(path: Path, records: Records, cameras: NDArray) -> None:
    """Labels in COCO-EFT's layout. `cameras` (N, 3) mean s (X + t), as a regressor's do; the file's mean s X + t."""
    data = []
    for row in range(len(records)):
        keypoints = np.zeros((49, 3))
        keypoints[25 + np.array(COCO_IN_SPIN24)] = records.keypoints2d[row]
        keypoints[:, 2] = keypoints[:, 2] > 0
        scale, *shift = cameras[row].tolist()
        seen = records.keypoints2d[row, :, 2] > 0
        in_openpose = [seen[0], seen[5] & seen[6], *seen[[6, 8, 10, 5, 7, 9, 12, 14, 16, 11, 13, 15, 2, 1, 4, 3]]]
        data.append(
            {
                "imageName": records.image[row].decode(errors="surrogateescape"),
                "annotId": max(0, int(records.annotation[row])),
                "parm_pose": Rotation.from_rotvec(records.pose[row].reshape(24, 3)).as_matrix().tolist(),
                "parm_shape": records.betas[row].tolist(),
                "parm_cam": [scale, *(scale * t for t in shift)],
                "bbox_center": records.box[row, :2].tolist(),
                "bbox_scale": float(records.box[row, 2]) / SPIN_BOX_PIXELS,
                "gt_keypoint_2d": keypoints.tolist(),
                "joint_validity_openpose18": [int(flag) for flag in in_openpose],
                "smpltype": "smpl",
            }
        )
    meta = {"cloaf_version": EFT_VERSION, "cloaf_body": records.labelled_for, "labels": "model-labelled"}
    write_json(path, {"ver": 0.1, "meta": meta, "data": data}, indent=None)


def locate(folder: Path, name: str) -> str | None:
    """Where an image lies below a folder: under its name, or in the subfolder of its COCO split."""
    split = re.match(r"COCO_([a-z]+\d{4})_", name)
    places = [name, *([f"{split[1]}/{name}"] if split else [f"train2017/{name}", f"val2017/{name}"])]
    return next((place for place in places if (folder / place).is_file()), None)
