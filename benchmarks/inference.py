"""The pose prior, and `cloaf infer` on real photos and videos."""

from functools import partial

import numpy as np
import roma
import torch
from scipy.ndimage import gaussian_filter1d

import cloaf
from benchmarks.common import DATA, clips, main, peak_megabytes, report, timed
from cloaf.datasets.coco import read_annotations
from cloaf.evaluation.metrics import aligned
from cloaf.inference.pipeline import Inferred, Pipeline
from cloaf.io.video import Video
from cloaf.prior import denoise, pretrained
from cloaf.training.recipes.prior import separation
from tests.reference import mean_moves

BODY = cloaf.load_body()
LABELS = DATA / "photos/person_keypoints.json"


def _filtered(poses: torch.Tensor, width: float) -> torch.Tensor:
    """On rotation matrices, which is kinder to the filter than axis-angle, since that jumps at pi."""
    blurred = gaussian_filter1d(roma.rotvec_to_rotmat(poses.view(-1, 24, 3)).numpy(), width, 0, mode="nearest")
    return roma.rotmat_to_rotvec(roma.special_procrustes(torch.from_numpy(blurred))).flatten(1)


def prior(split: str = "test") -> None:
    network, motions = pretrained(), clips(split)
    true = torch.cat(motions)
    noisy = [clip + 0.15 * torch.randn_like(clip) * (torch.arange(72) < 66) for clip in motions]

    def error(results: list[torch.Tensor]) -> float:
        return float(mean_moves(BODY, true[::5], torch.cat(results)[::5]).mean())

    filters = {width: error([_filtered(clip, width) for clip in noisy]) for width in (2, 3, 3.5, 4, 4.5, 5, 6)}
    report(
        "prior",
        auc=separation(network, true),
        noisy_mm=error(noisy),
        best_filter_mm=min(filters.values()),
        best_width=min(filters, key=lambda width: filters[width]),
        without_prior_mm=error([denoise(network, clip, strength=0) for clip in noisy]),
        denoised_mm=error([cloaf.untangle_motion(BODY, denoise(network, clip)).poses for clip in noisy]),
        clean_moved_mm=error([cloaf.untangle_motion(BODY, denoise(network, clip)).poses for clip in motions]),
    )


def _hits(found: Inferred, points: np.ndarray, by_annotation: bool) -> np.ndarray:
    """For each full-body person, the share of the 12 limb keypoints within a tenth of the box's longer side."""
    shares = []
    for person in read_annotations(LABELS):
        if person.keypoints[5:, 2].all() and person.bbox[2:].max() >= 150:
            rows = found.annotation_ids == person.id if by_annotation else found.image == person.image
            misses = np.linalg.norm(points[rows, 5:, :2] - person.keypoints[5:, :2], axis=-1)
            shares.append((misses < 0.1 * person.bbox[2:].max()).mean(1).max(initial=0))
    return np.array(shares)


def _all_photos(pipeline: Pipeline) -> Inferred:
    return Inferred.join([part for _, part in pipeline.photos(DATA / "photos/images")])


def photos() -> None:
    routes = {"fitted, given boxes": Pipeline(boxes=LABELS), "fitted, no boxes": Pipeline()}
    routes["base regressor, given boxes"] = Pipeline(boxes=LABELS, checkpoint="base")
    for name, pipeline in routes.items():
        next(pipeline.photos(DATA / "photos/images"))
        found, took = timed(partial(_all_photos, pipeline))
        body, landmarks = (
            _hits(found, points, "given" in name) for points in (found.keypoints2d.numpy(), found.observed)
        )
        colliding = int((~cloaf.check(BODY, found.poses, found.betas).clean).sum())
        counts = {"bodies": len(found), "of": len(body), "found": int((body >= 0.5).sum()), "colliding": colliding}
        report(
            name,
            **counts,
            body_percent=100 * body.mean(),
            landmarks_percent=100 * landmarks.mean(),
            seconds_a_person=took / len(found),
        )


def videos() -> None:
    pipeline, main_person = Pipeline(), []
    pipeline.photo(next(iter(Video(next((DATA / "videos").glob("*.mp4"))))), "warm-up")
    for path in sorted((DATA / "videos").glob("*.mp4")):
        found, took = timed(partial(pipeline.video, Video(path)))
        tracks, lengths = np.unique(found.track_ids, return_counts=True)
        rows = found.track_ids == max(tracks, key=lambda track: found.boxes[found.track_ids == track, 2].sum())
        main_person.append(found.joints[rows])
        colliding = int((~cloaf.check(BODY, found.poses, found.betas).clean).sum())
        report(
            path.name,
            tracks=lengths.tolist(),
            main=int(rows.sum()),
            colliding=colliding,
            fps=(found.frame_ids.max() + 1) / took,
            peak_mb=peak_megabytes(),
        )
    report("between the views", pa_mpjpe_mm=1e3 * (aligned(*main_person) - main_person[1]).norm(dim=-1).mean())


if __name__ == "__main__":
    main(prior, photos, videos)
