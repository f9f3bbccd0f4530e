"""HIPNet, X-Avatar and registration. Some read the generated scans in runs/scans; see docs/assets.md."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

import cloaf
from benchmarks.common import DATA, clips, count_colliding, main, report, timed
from cloaf.body.regions import regions_of_vertices
from cloaf.body.surfaces import mesh_geometry
from cloaf.cli.main import main as command
from cloaf.collision.inside import encloses
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.io.meshes import write_mesh
from cloaf.occupancy import HipNet, load, pretrained
from cloaf.occupancy.scoring import iou_percent, mean_scores, sample_iou_points
from cloaf.occupancy.xavatar.network import AvatarPose, XAvatar
from cloaf.poses.files import read_poses
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.generated import add_hands_and_face, write_subject
from cloaf.scans.part_samples import PartSamples, Points
from cloaf.scans.people import Person
from cloaf.scans.registration.scan_term import ScanSurface
from cloaf.scans.scoring import score_frame, score_people
from tests.captures import write_capture

AVATAR = Path("runs/scans/avatar/mean")
DANCER = Path("runs/samba/dancer")
UNDER_THE_DRESS = (0, 1, 2, 3, 6, 9, 13, 14)
"""The joints of the trunk and the thighs."""
LIMB_ENDS = np.array([[7, 8], [20, 21]])
"""The ankles and the wrists, left and right."""
MEASURED_COMMAND = """
import sys
from benchmarks.common import peak_megabytes
from cloaf.cli.main import main

main(sys.argv[1:])
print(peak_megabytes())
"""


def code_fit(split: str = "test") -> None:
    """Fit HIPNet's code to 1,000 points of one frame of five people it has not seen, and score three other frames."""
    body = cloaf.load_body()
    model = pretrained("hipnet", body)
    assert isinstance(model, HipNet)
    scores: dict[str, list[dict]] = {"mean code": [], "fitted": [], "fitted to the front": []}
    for subject in range(5):
        rng = np.random.default_rng([1000, subject, split == "test"])
        betas = rng.normal(size=10).clip(-2, 2)
        with tempfile.TemporaryDirectory() as folder:
            write_subject(Path(folder), body, betas, {split: 4}, rng, motions=DATA / "motion")
            (person,) = read_people(Scans(subjects=[Path(folder)]), split, None, None)
            models = {
                "mean code": _fit_first_frame(model, person, rng, steps=0),
                "fitted": _fit_first_frame(model, person, rng),
                "fitted to the front": _fit_first_frame(model, person, rng, front_only=True),
            }
            for name, fitted in models.items():
                for frame in person.frames[1:]:
                    scores[name].append(score_frame(fitted, person, frame, surfaces=False)["learned"])

    for name, frame_scores in scores.items():
        report(name, **mean_scores(frame_scores))
    pairs = zip(scores["mean code"], scores["fitted"], strict=True)
    is_improved = [after["iou_uniform"] > before["iou_uniform"] for before, after in pairs]
    report("frames", improved=sum(is_improved), of=len(is_improved))


def _fit_first_frame(
    model: HipNet, person: Person, rng: np.random.Generator, steps: int = 100, front_only: bool = False
) -> HipNet:
    """Return the model with a code that is fitted to points on a person's first scan."""
    scan = person.frames[0].scan()
    poses, betas = person.arguments(person.frames[0])
    is_visible = None
    if front_only:
        forward = model.body.skeleton(poses, betas).orientations[0, 0, :, 2].numpy()
        is_visible = np.asarray(scan.normals) @ forward > 0
    samples = scan.sample_points(1000, rng, is_visible)
    assert samples is not None
    return model.fit_subject(torch.from_numpy(samples.of(scan.vertices)), poses[0], betas[0], steps=steps)


def starts() -> None:
    """Compare X-Avatar's root search from the bones of a point's part with the search from every bone.

    The points are the paper's training mix of 5,700 a frame, and 10,000 uniform ones.
    """
    (person,) = read_people(Scans(subjects=[AVATAR], every=4), "test", OPEN_SMPLX, None)
    model = pretrained("xavatar", person.body)
    assert isinstance(model, XAvatar)
    samples = PartSamples(person, Points(), seed=0, occupancy=True, trust_hands=True, keep=False)
    rng = np.random.default_rng(0)
    part_scores = []
    every_bone_scores = []
    for shot in samples.shots:
        training = samples.draw(shot, rng)
        scan = shot.scan()
        uniform = sample_iou_points(scan.vertices, scan.faces, 10_000, rng)["iou_uniform"]
        _, nearest_vertices = KDTree(person.registration(shot.frame).vertices).query(uniform)
        uniform_regions = regions_of_vertices(person.body)[nearest_vertices].astype(int)
        point_sets = {
            "training": (training["points"], training["regions"], training["inside"]),
            "uniform": (uniform, uniform_regions, encloses(scan.vertices, scan.faces, uniform)),
        }
        posed = model.posed(*person.arguments(shot.frame)).row(0)
        part_scores.append(_search_scores(model, posed, point_sets, every_bone=False))
        every_bone_scores.append(_search_scores(model, posed, point_sets, every_bone=True))

    part_means = mean_scores(part_scores)
    every_bone_means = mean_scores(every_bone_scores)
    report("part-aware", **part_means)
    report("every bone", **every_bone_means)
    times = [name for name in part_means if name.endswith("seconds")]
    report("ratio", **{name: every_bone_means[name] / part_means[name] for name in times})


def _search_scores(
    model: XAvatar,
    posed: AvatarPose,
    point_sets: dict[str, tuple[Float[NDArray, "P 3"], Int[NDArray, " P"], Bool[NDArray, " P"]]],
    every_bone: bool,
) -> dict[str, float]:
    """Return the search's time and IoU on each set of points, which come with their regions and true occupancy."""
    scores = {}
    for name, (points, regions, truly_inside) in point_sets.items():
        start_bones = model.starts[regions] | every_bone
        roots, took = timed(partial(model.correspondences, torch.from_numpy(points).float(), start_bones, posed))
        values, _ = model.field(roots.points, posed)
        inside = np.zeros(len(points), bool)  # A point without a root is outside.
        inside[roots.rows] = values < 0
        scores[f"{name}_seconds"] = took
        scores[f"{name}_iou"] = iou_percent(truly_inside, inside)
    return scores


def refinement() -> None:
    """Train briefly on 40 scans whose poses have 2 degrees of noise below the root, with and without refining them."""
    (person,) = read_people(Scans(subjects=[AVATAR], every=15), "train", OPEN_SMPLX, None)
    test_people = read_people(Scans(subjects=[AVATAR], every=2), "test", OPEN_SMPLX, None)
    true_poses = np.stack([frame.pose for frame in person.frames])
    noise = np.random.default_rng(0).normal(0, np.radians(2), true_poses[:, 3:].shape)
    noisy_poses = true_poses.copy()
    noisy_poses[:, 3:] += noise.astype(np.float32)

    def joints_of(poses: NDArray) -> torch.Tensor:
        return person.body.skeleton(torch.from_numpy(poses), None).joints

    with tempfile.TemporaryDirectory() as folder:
        subject = Path(folder, "mean")
        _write_with_other_poses(subject, person, noisy_poses)
        for rate in (1, 0):
            run = Path(folder, f"run{rate}")
            training = f"train --config xavatar --bare_steps 800 --trainer.steps 2000 --refine_poses {rate}"
            command([*training.split(), "--data.subjects", str(subject), "--output", str(run)])
            poses = read_poses(run / "refined_poses.npz").poses if rate else noisy_poses
            joint_errors = (joints_of(poses) - joints_of(true_poses)).norm(dim=-1)
            model = load(run / "model.safetensors", person.body)
            scores = score_people(model, test_people, surfaces=False)["learned"]
            report(f"refine_poses {rate}", joints_mm=1000 * joint_errors.mean(), **scores)


def _write_with_other_poses(folder: Path, person: Person, poses: NDArray) -> None:
    """Write a subject's folder that links to a person's scans, and registers them with the given poses."""
    (folder / "scans").mkdir(parents=True)
    for frame in person.frames:
        (folder / "scans" / frame.path.name).symlink_to(frame.path.resolve())
    trans = np.stack([frame.trans for frame in person.frames])
    expression = np.stack([frame.expression for frame in person.frames])
    np.savez(folder / "poses.npz", poses=poses, trans=trans, expression=expression)


def registration(split: str = "test", count: int = 20) -> None:
    """Register repaired poses with random grips and faces on one random shape, from 8 views with 2 px of noise."""
    body = cloaf.load_body(OPEN_SMPLX)
    frames = torch.cat(clips(split))
    frames = frames[:: len(frames) // count][:count]
    whole_poses, expression = add_hands_and_face(body, frames.numpy(), np.random.default_rng(0))
    betas = body.with_expression(torch.randn(10), torch.from_numpy(expression))
    poses = cloaf.untangle(body, torch.from_numpy(whole_poses), betas).poses
    trans = 0.1 * torch.randn(count, 3)
    true_joints = body.pose(poses, betas, trans).joints

    with tempfile.TemporaryDirectory() as folder:
        for name, clothing in {"scans": 0.0, "keypoints alone": None, "clothed scans": 0.02}.items():
            capture = Path(folder, name)
            output = capture / "poses.npz"
            write_capture(capture, body, poses, betas, trans, clothing=clothing)
            # Clothes hide the shape, so it is taken from the registration of the bare scans.
            shape = ["--shape", f"{folder}/scans/poses.npz"] if clothing else []
            _, took = timed(partial(command, ["register", str(capture), "-o", str(output), *shape]))

            file = read_poses(output)
            fitted_poses = torch.from_numpy(file.poses)
            fitted_betas = body.with_expression(torch.from_numpy(file.betas), torch.tensor(file.expression))
            joints = body.pose(fitted_poses, fitted_betas, torch.from_numpy(file.trans)).joints
            errors_mm = 1000 * (joints - true_joints).norm(dim=-1)
            report(
                name,
                joints_mm=errors_mm.mean(),
                body_mm=errors_mm[:, :22].mean(),
                fingers_mm=errors_mm[:, 25:].mean(),
                worst_frame_mm=errors_mm.mean(dim=1).max(),
                colliding=count_colliding(body, fitted_poses, fitted_betas),
                seconds_a_frame=took / count,
            )


def samba() -> None:
    """Register 88 real scans of a dancer in a dress from nothing else, and leave them in runs/samba/dancer."""
    with np.load(DATA / "scans/samba.npz") as data:
        surfaces = data["vertices"].astype(np.float64)
        faces = data["faces"].astype(np.int64)
    rng = np.random.default_rng(0)
    for frame, vertices in enumerate(surfaces):
        order = rng.permutation(len(vertices))  # Real scans do not share their vertices.
        write_mesh(DANCER / f"scans/{frame:03d}.ply", vertices[order], order.argsort()[rng.permutation(faces)])
    began = time.process_time()
    command(["register", str(DANCER), "-o", str(DANCER / "poses.npz")])
    took = time.process_time() - began

    body = cloaf.load_body(OPEN_SMPLX)
    file = read_poses(DANCER / "poses.npz")
    poses = torch.from_numpy(file.poses)
    betas = torch.from_numpy(file.betas)
    posed = body.pose(poses, betas, torch.from_numpy(file.trans))
    pairs = zip(surfaces, posed.vertices.numpy(), strict=True)
    distances = np.array([ScanSurface(mesh_geometry(scan, faces)).signed_distances(skin) for scan, skin in pairs])
    is_off_dress = ~np.isin(body.weights.argmax(axis=1), UNDER_THE_DRESS)
    medians_mm = 1000 * np.median(np.abs(distances[:, is_off_dress]), axis=1)
    outside_percent = 100 * (distances > 0.01).mean(axis=1)

    # The shared vertices, which the fit never saw, show whether each joint stays with the limb that it began in.
    ends = posed.joints.numpy()[:, LIMB_ENDS]
    _, marker_ids = KDTree(surfaces[0]).query(ends[0])
    to_own = np.linalg.norm(surfaces[:, marker_ids] - ends, axis=-1)
    to_other = np.linalg.norm(surfaces[:, marker_ids] - ends[:, :, ::-1], axis=-1)
    report(
        "samba",
        clean=int(cloaf.check(body, poses, betas).clean.sum()),
        swapped=int((to_other < to_own).any(axis=(1, 2)).sum()),
        furthest_marker_mm=1000 * to_own.max(),
        median_mm=medians_mm.mean(),
        worst_median_mm=medians_mm.max(),
        outside_percent=outside_percent.mean(),
        worst_outside_percent=outside_percent.max(),
        cpu_seconds_a_scan=took / len(surfaces),
    )


def mesh() -> None:
    """Report the time and the peak memory of the whole `cloaf mesh` command, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("hipnet", "xavatar"):
            arguments = ["mesh", str(DATA / "hard_poses.npz"), "--model", name, "-o", f"{folder}/mesh.ply"]
            words = [sys.executable, "-c", MEASURED_COMMAND, *arguments]
            process, took = timed(partial(subprocess.run, words, check=True, capture_output=True))
            report(name, seconds=took, peak_mb=float(process.stdout.split()[-1]))


if __name__ == "__main__":
    main(code_fit, starts, refinement, registration, samba, mesh)
