"""HIPNet, X-Avatar and registration. Some read the generated scans in runs/scans; see docs/assets.md."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

import cloaf
from benchmarks.common import DATA, clips, main, report, timed
from cloaf.body.regions import regions_of_vertices
from cloaf.body.surfaces import mesh_geometry
from cloaf.cli.main import main as command
from cloaf.collision.inside import encloses
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.io.meshes import write_mesh
from cloaf.occupancy import HipNet, load, pretrained
from cloaf.occupancy.scoring import iou_percent, mean_scores, sample_iou_points
from cloaf.occupancy.xavatar.network import XAvatar
from cloaf.poses.files import read_poses
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.generated import add_hands_and_face, write_subject
from cloaf.scans.part_samples import PartSamples, Points
from cloaf.scans.registration.scan_term import ScanSurface
from cloaf.scans.scoring import score_frame, score_people
from tests.captures import write_capture

SCANS = Path("runs/scans")
DANCER = Path("runs/samba/dancer")
UNDER_THE_DRESS = (0, 1, 2, 3, 6, 9, 13, 14)
"""The joints of the trunk and the thighs."""
LIMB_ENDS = np.array([[7, 8], [20, 21]])
"""The ankles and the wrists, left and right."""


def code_fit(split: str = "test") -> None:
    """Five people whom HIPNet has not seen: 1,000 points of one frame, scored on three others."""
    body, scores = cloaf.load_body(), {"mean code": [], "fitted": [], "fitted to the front": []}  # type: ignore[var-annotated]
    model = pretrained("hipnet", body)
    assert isinstance(model, HipNet)
    for number in range(5):
        rng = np.random.default_rng([1000, number, split == "test"])
        with tempfile.TemporaryDirectory() as folder:
            write_subject(Path(folder), body, rng.normal(size=10).clip(-2, 2), {split: 4}, rng, motions=DATA / "motion")
            (person,) = read_people(Scans(subjects=[Path(folder)]), split, None, None)
            scan, (poses, betas) = person.frames[0].scan(), person.arguments(person.frames[0])
            forward = body.skeleton(poses, betas).orientations[0, 0, :, 2].numpy()
            for name, among in zip(scores, (None, None, np.asarray(scan.normals) @ forward > 0), strict=True):
                spots = scan.sample_points(1000, rng, among)
                assert spots is not None
                points = torch.from_numpy(spots.of(scan.vertices))
                own = model.fit_subject(points, poses[0], betas[0], steps=0 if name == "mean code" else 100)
                scores[name] += [score_frame(own, person, frame, False)["learned"] for frame in person.frames[1:]]
    for name, found in scores.items():
        report(name, **mean_scores(found))
    better = [a["iou_uniform"] > b["iou_uniform"] for a, b in zip(scores["fitted"], scores["mean code"], strict=True)]
    report("frames", improved=sum(better), of=len(better))


def starts() -> None:
    """The search on the paper's mix of 5,700 points a frame, and on uniform points, from a part's bones or from all."""
    (person,) = read_people(Scans(subjects=[SCANS / "avatar/mean"], every=4), "test", OPEN_SMPLX, None)
    model = pretrained("xavatar", person.body)
    assert isinstance(model, XAvatar)
    samples = PartSamples(person, Points(), 0, occupancy=True, trust_hands=True, keep=False)
    scores, rng = {"part": [], "all": []}, np.random.default_rng(0)  # type: ignore[var-annotated]
    for shot in samples.shots:
        drawn, scan, posed = samples.draw(shot, rng), shot.scan(), model.posed(*person.arguments(shot.frame)).row(0)
        uniform = sample_iou_points(scan.vertices, scan.faces, 10_000, rng)["iou_uniform"]
        labels = regions_of_vertices(person.body)[KDTree(person.registration(shot.frame).vertices).query(uniform)[1]]
        sets = {
            "training": (drawn["points"], drawn["regions"], drawn["inside"]),
            "uniform": (uniform, labels.astype(int), encloses(scan.vertices, scan.faces, uniform)),
        }
        for kind, found in scores.items():
            found.append({})
            for name, (points, regions, true) in sets.items():
                bones, inside = model.starts[regions] | (kind == "all"), np.zeros(len(points), bool)
                roots, took = timed(partial(model.correspondences, torch.from_numpy(points).float(), bones, posed))
                inside[roots.rows] = model.field(roots.points, posed)[0] < 0
                found[-1] |= {f"{name}_seconds": took, f"{name}_iou": iou_percent(true, inside)}
    part, every = (mean_scores(found) for found in scores.values())
    report("part-aware", **part)
    report("every bone", **every)
    report("ratio", **{name: every[name] / part[name] for name in part if name.endswith("seconds")})


def refinement() -> None:
    """Short runs on 40 scans whose poses have 2 degrees of noise on every axis but the root's."""
    subject, rng = SCANS / "avatar/mean", np.random.default_rng(0)
    (person,) = read_people(Scans(subjects=[subject], every=15), "train", OPEN_SMPLX, None)
    true, trans, expression = map(np.stack, zip(*((f.pose, f.trans, f.expression) for f in person.frames), strict=True))
    noisy = true + np.pad(rng.normal(0, np.radians(2), true[:, 3:].shape), ((0, 0), (3, 0))).astype(np.float32)

    def error(poses: np.ndarray) -> float:
        found, wanted = (person.body.skeleton(torch.from_numpy(rows), None).joints for rows in (poses, true))
        return float(1000 * (found - wanted).norm(dim=-1).mean())

    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "mean").mkdir()
        np.savez(folder / "poses.npz", poses=noisy, trans=trans, expression=expression)
        (folder / "scans").mkdir()
        for frame in person.frames:
            (folder / "scans" / frame.path.name).symlink_to(frame.path.resolve())
        tests = read_people(Scans(subjects=[subject], every=2), "test", OPEN_SMPLX, None)
        for rate in (1, 0):
            run = Path(name) / f"run{rate}"
            words = f"train --config xavatar --bare_steps 800 --trainer.steps 2000 --refine_poses {rate}".split()
            command([*words, "--data.subjects", str(folder), "--output", str(run)])
            poses = read_poses(run / "refined_poses.npz").poses if rate else noisy
            scores = score_people(load(run / "model.safetensors", person.body), tests, surfaces=False)["learned"]
            report(f"refine_poses {rate}", joints_mm=error(poses), **scores)


def registration(split: str = "test", count: int = 20) -> None:
    """Repaired poses of the split, with random grips, faces and one random shape; 8 views with 2 px of noise."""
    body, rng, frames = cloaf.load_body(OPEN_SMPLX), np.random.default_rng(0), torch.cat(clips(split))
    rows, expression = add_hands_and_face(body, frames[:: len(frames) // count][:count].numpy(), rng)
    betas = body.with_expression(torch.randn(10), torch.from_numpy(expression))
    poses, trans = cloaf.untangle(body, torch.from_numpy(rows), betas).poses, 0.1 * torch.randn(count, 3)
    true = body.pose(poses, betas, trans).joints
    with tempfile.TemporaryDirectory() as folder:
        for name, clothing in (("scans", 0.0), ("keypoints alone", None), ("clothed scans", 0.02)):
            capture = Path(folder) / name
            write_capture(capture, body, poses, betas, trans, clothing=clothing)
            shape = ["--shape", f"{folder}/scans/poses.npz"] if clothing else []
            _, took = timed(partial(command, ["register", str(capture), "-o", f"{capture}/poses.npz", *shape]))
            file = read_poses(capture / "poses.npz")
            found = body.with_expression(torch.from_numpy(file.betas), torch.tensor(file.expression))
            joints = body.pose(torch.from_numpy(file.poses), found, torch.from_numpy(file.trans)).joints
            errors = 1000 * (joints - true).norm(dim=-1)
            report(
                name,
                joints_mm=errors.mean(),
                body_mm=errors[:, :22].mean(),
                fingers_mm=errors[:, 25:].mean(),
                worst_frame_mm=errors.mean(1).max(),
                colliding=int((~cloaf.check(body, torch.from_numpy(file.poses), found).clean).sum()),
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
    """The whole command, in a process of its own."""
    script = """
import sys
from benchmarks.common import peak_megabytes
from cloaf.cli.main import main
main(sys.argv[1:])
print(peak_megabytes())
"""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("hipnet", "xavatar"):
            words = ["mesh", DATA / "hard_poses.npz", "--model", name, "-o", f"{folder}/a.ply"]
            began = time.perf_counter()
            done = subprocess.run([sys.executable, "-c", script, *map(str, words)], check=True, capture_output=True)
            report(name, seconds=time.perf_counter() - began, peak_mb=float(done.stdout.split()[-1]))


if __name__ == "__main__":
    main(code_fit, starts, refinement, registration, samba, mesh)
