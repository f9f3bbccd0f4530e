"""How long the whole of `cloaf infer` takes, beside the release before it was made faster.

These are times by the clock, so the machine must be otherwise idle. Both trees run from byte code and with a warm cache
of their own, as an installed package does, and on all the cores that this process may use.
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import DATA, main, report

RELEASE = "6294d79"
LABEL_FILES = ("lsp/val.json", "coco/train.json")
PHOTOS_PER_FILE = 12
ROUNDS = int(os.environ.get("ROUNDS", "1"))
"""Each times one command and then the other, and the median round is reported."""
TUNING_VARIABLES = ("OMP_", "MKL_", "OPENBLAS_", "MALLOC_", "CLOAF_")
"""Variables that start so are left out of the commands' environment, which then is a new user's."""

_scratch = tempfile.TemporaryDirectory()
SCRATCH = Path(_scratch.name)


class Timing(NamedTuple):
    """The seconds of some commands that ran at once."""

    clock: float
    cpu: float


@cache
def tree(name: str) -> Path:
    """Return a folder that holds the package of `RELEASE`, or for any other name a copy of this one."""
    folder = SCRATCH / name
    folder.mkdir()
    if name == RELEASE:
        archive = subprocess.run(["git", "archive", RELEASE, "cloaf"], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    else:
        shutil.copytree("cloaf", folder / "cloaf")
    compileall.compile_dir(folder, quiet=1)
    # This first run compiles the kernels, and converts the networks.
    time_infer(folder, [photo_folder()])
    return folder


@cache
def photo_folder() -> Path:
    """Return a folder of 24 photos, half of athletes and half of everyday scenes. Their boxes lie beside it."""
    folder = SCRATCH / "photos"
    folder.mkdir()
    images: list[dict] = []
    annotations: list[dict] = []
    for path in (DATA / name for name in LABEL_FILES):
        labels = json.loads(path.read_text())
        for image in labels["images"][:PHOTOS_PER_FILE]:
            shutil.copy(path.parent / "images" / image["file_name"], folder)
            for person in labels["annotations"]:
                if person["image_id"] == image["id"]:
                    annotations.append(person | {"id": len(annotations), "image_id": len(images)})
            images.append(image | {"id": len(images)})
    folder.with_suffix(".json").write_text(json.dumps({"images": images, "annotations": annotations}))
    return folder


def time_infer(package_tree: Path, arguments: list[str | Path], at_once: int = 1) -> Timing:
    """Run a tree's `cloaf infer`, several times side by side if asked, and return how long it took for all to end."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(TUNING_VARIABLES)}
    environment |= {"PYTHONPATH": str(package_tree), "CLOAF_CACHE": str(package_tree / "cache")}
    with tempfile.TemporaryDirectory() as outputs:
        before = os.times()
        start = time.perf_counter()
        processes = []
        for run in range(at_once):
            words: list[str | Path] = [
                sys.executable,
                "-m",
                "cloaf",
                "infer",
                *arguments,
                "-o",
                Path(outputs, str(run)),
            ]
            process = subprocess.Popen(
                words, cwd=package_tree, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            processes.append(process)
        messages = [process.communicate()[1] for process in processes]
        clock = time.perf_counter() - start
        after = os.times()
    if any(process.returncode for process in processes):
        raise RuntimeError(b"".join(messages).decode())
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Timing(clock, cpu)


def report_beside_release(name: str, *arguments: str | Path) -> None:
    """Time one command in the release's tree and in this one."""
    rounds = []
    for _ in range(ROUNDS):
        before = time_infer(tree(RELEASE), list(arguments))
        now = time_infer(tree("now"), list(arguments))
        rounds.append((before.clock / now.clock, before, now))
    ratio, before, now = statistics.median_low(rounds)
    report(name, release_s=before.clock, now_s=now.clock, times_faster=ratio, times_less_cpu=before.cpu / now.cpu)


def photos() -> None:
    """A folder of 24 photos, with overlays and meshes."""
    report_beside_release("photos, with boxes", photo_folder(), "--boxes", photo_folder().with_suffix(".json"))
    report_beside_release("photos, without boxes", photo_folder())


def videos() -> None:
    """Each video, with its overlay."""
    for path in sorted((DATA / "videos").glob("*.mp4")):
        report_beside_release(path.name, path.resolve())


def two_at_once() -> None:
    """Two runs on the folder of photos, side by side, against one."""
    rounds = []
    for _ in range(ROUNDS):
        one = time_infer(tree("now"), [photo_folder()])
        two = time_infer(tree("now"), [photo_folder()], at_once=2)
        rounds.append((two.clock / one.clock, one, two))
    ratio, one, two = statistics.median_low(rounds)
    report("two runs at once", one_s=one.clock, two_s=two.clock, times_as_long=ratio, times_the_cpu=two.cpu / one.cpu)


if __name__ == "__main__":
    main(photos, videos, two_at_once)
