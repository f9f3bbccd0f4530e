"""Telling which of the ground truth's images a file of predictions means, whatever folder each side names them from."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from cloaf.errors import InputError


def as_labelled(names: list[str], labelled_names: Iterable[str], path: Path) -> list[str]:
    """Return each of a file's image names as the ground truth spells it, or as it stands if the truth lacks it.

    Two names mean one image if one is the other with more folders in front. A name that could mean several images is
    refused, and so are two that could mean the same one.
    """
    labelled = set(labelled_names)
    distinct_names = list(dict.fromkeys(names))
    labelled_by_tail = defaultdict(list)
    for name in sorted(labelled):
        for tail in _tails(name):
            labelled_by_tail[tail].append(name)

    # An image that the file names exactly is not also meant by a namesake in another folder.
    exact = labelled.intersection(distinct_names)
    names_by_image: dict[str, str] = {}
    for name in distinct_names:
        if name in exact:
            continue
        shorter = [tail for tail in _tails(name) if tail in labelled]
        candidates = labelled_by_tail.get(name) or shorter[:1]
        if len(candidates) > 1:
            raise InputError(f"{path}: its image {name} may be {candidates[0]} or {candidates[1]}; add its folders")
        if not candidates or candidates[0] in exact:
            continue
        image = candidates[0]
        if image in names_by_image:
            raise InputError(
                f"{path}: its images {names_by_image[image]} and {name} may both be {image}; "
                "name each image as the ground truth does"
            )
        names_by_image[image] = name

    images_by_name = {name: image for image, name in names_by_image.items()}
    return [images_by_name.get(name, name) for name in names]


def normalise_name(image: str) -> str:
    """Return an image's name with forward slashes, and without `./` or the folders down to 3DPW's `imageFiles`."""
    return image.replace("\\", "/").rpartition("imageFiles/")[2].removeprefix("./")


def _tails(name: str) -> list[str]:
    """Return a name without its first folder, without its first two, and so on down to the bare file name."""
    parts = name.split("/")
    return ["/".join(parts[start:]) for start in range(1, len(parts))]
