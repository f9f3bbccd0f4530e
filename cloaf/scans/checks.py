"""Checking that a scan lies on its bare body, and turning its normals outwards."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cloaf.body.surfaces import Geometry
from cloaf.errors import InputError
from cloaf.progress import each_usable, progress_bar
from cloaf.scans.people import Frame, Person

T = TypeVar("T")

NUM_CHECKED_VERTICES = 400
MAX_MEDIAN_DISTANCE_M = 0.1
# A scan's size over its body's. The lower limit leaves room for a scan of only a part.
MIN_SIZE_RATIO = 0.05
MAX_SIZE_RATIO = 5
MIN_NORMAL_AGREEMENT = 0.15
"""If the mean cosine between a cloud's normals and the body's is nearer to zero, they point in and out at random."""
GIVE_UP_AFTER = 10
"""If so many of a subject's first scans are all unusable, the fault is not in single files."""


def map_scans(people: list[Person], action: str, work: Callable[[Person, Frame], T]) -> list[T]:
    """Return `work`'s result for every usable frame. The others are reported. `action` labels the progress bar."""
    results = []
    with progress_bar(sum(len(person.frames) for person in people), action, "scan") as bar:
        for person in people:
            usable = each_usable(person.frames, partial(work, person), bar, GIVE_UP_AFTER)
            results += [result for _, result in usable]
    return results


def read_checked_scan(person: Person, frame: Frame) -> tuple[Geometry, Geometry, bool]:
    """Return a frame's scan with outward normals, its bare body, and whether the scan was inside out."""
    if not all(np.isfinite(values).all() for values in (frame.pose, frame.trans, frame.expression)):
        raise InputError(f"{frame.path}: its pose holds NaN; register it again")
    scan = frame.scan()
    bare = person.registration(frame)
    scan, was_inverted = check_and_orient(frame.path, scan, bare, "give its unit as `data.unit`, or with --unit")
    return scan, bare, was_inverted


def check_and_orient(
    path: str | Path | None, scan: Geometry, bare: Geometry, unit_remedy: str
) -> tuple[Geometry, bool]:
    """Return the scan with any normals outward, and whether it was inside out. Raise unless it lies on the body."""
    # A few hundred vertices tell as much as millions.
    sample = slice(None, None, 1 + len(scan.vertices) // NUM_CHECKED_VERTICES)
    distances, nearest = KDTree(bare.vertices, balanced_tree=False).query(scan.vertices[sample])
    _check_unit(path, scan.vertices[sample], bare, unit_remedy)
    distance = np.median(distances)
    if not distance < MAX_MEDIAN_DISTANCE_M:
        raise InputError(
            f"{path}: lies {distance:.2f} m from the body in its pose; "
            "check the frames' order, the axes and the translation"
        )

    if scan.normals is None:
        return scan, False
    if len(scan.faces):
        is_inverted = _signed_volume(scan) < 0
    else:
        assert bare.normals is not None
        agreement = float((scan.normals[sample] * bare.normals[nearest]).sum(axis=1).mean())
        if abs(agreement) < MIN_NORMAL_AGREEMENT:
            raise InputError(f"{path}: its normals point in and out at random; orient them outwards")
        is_inverted = agreement < 0
    return turn_inside_out(scan) if is_inverted else scan, is_inverted


def orient_outwards(scan: Geometry) -> Geometry:
    """Return a whole scan with outward normals, where there is no body yet to compare it with."""
    if len(scan.faces):
        volume = _signed_volume(scan)
    else:
        # By the divergence theorem, this sum is in proportion to the signed volume.
        volume = ((scan.vertices - scan.vertices.mean(axis=0)) * scan.normals).sum()
    return turn_inside_out(scan) if volume < 0 else scan


def turn_inside_out(scan: Geometry) -> Geometry:
    """Return a scan with its normals and the winding of its faces reversed."""
    assert scan.normals is not None
    return scan._replace(faces=np.ascontiguousarray(scan.faces[:, ::-1]), normals=-scan.normals)


def _check_unit(path: str | Path | None, points: NDArray, bare: Geometry, remedy: str) -> None:
    """Raise if a scan's points (P, 3) are too large or too small for the body, and guess their unit."""
    low, high = np.percentile(points, [1, 99], axis=0)  # A few stray points must not count.
    extent = float((high - low).max())
    ratio = extent / np.ptp(bare.vertices, axis=0).max()
    if MIN_SIZE_RATIO < ratio < MAX_SIZE_RATIO:
        return
    if ratio > 250:
        unit = "millimetres"
    elif ratio > 20:
        unit = "centimetres"
    else:
        unit = "another unit"
    raise InputError(f"{path}: is {extent:.4g} units across, so it is probably in {unit}; {remedy}")


def _signed_volume(mesh: Geometry) -> float:
    """Return a mesh's volume in cubic metres, which is negative if its faces are wound inwards."""
    # Each face makes a tetrahedron with the centroid. From there, holes change the sum least.
    corners = (mesh.vertices - mesh.vertices.mean(axis=0))[mesh.faces]
    return float((np.cross(corners[:, 0], corners[:, 1]) * corners[:, 2]).sum()) / 6
