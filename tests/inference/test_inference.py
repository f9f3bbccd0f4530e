import dataclasses
import json

import av
import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS
from cloaf.evaluation.metrics import procrustes_align
from cloaf.hps.camera import project
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.flips import resolve_flips
from cloaf.inference.landmark_files import landmark_networks
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.settings import InferenceSettings
from cloaf.inference.tracking import Tracker
from cloaf.io.video import video_writer
from cloaf.paths import cache_dir
from cloaf.render.raster import draw_mesh
from cloaf.render.scenery import Wardrobe
from tests.skips import skip_without
from tests.stand_ins import arms_down

CAMERA = np.array([[600.0, 0, 239.5], [0, 600, 179.5], [0, 0, 1]])


def photograph(body, places, lift=0.0):
    """An image of people at these distances from the middle, their keypoints in it, and their pose."""
    pose, image, keypoints = arms_down(0.9 - lift).float(), np.full((360, 480, 3), 190, np.uint8), []
    pose[:3] = torch.from_numpy(Rotation.from_euler("yx", [0.3, np.pi]).as_rotvec())
    pose[18 * 3 + 1], pose[3], pose[4 * 3] = -0.9, -0.4, 0.6
    for x in places:
        trans = torch.tensor([x, 0.2, 3.8])
        draw_mesh(
            image,
            body.pose(pose[None], None, trans).vertices[0].numpy(),
            body.faces,
            Wardrobe(body).colors(np.random.default_rng(3)),
            CAMERA,
        )
        points = body.keypoints(pose[None], None, trans)[0].numpy() @ CAMERA.T
        keypoints.append(points / points[:, 2:])
    return image, np.array(keypoints), pose


@pytest.fixture
def album(body, tmp_path):
    image, keypoints, pose = photograph(body, (-0.7, 0.7))
    (tmp_path / "in").mkdir()
    Image.fromarray(image).save(tmp_path / "in/two é.PNG")
    people = [
        {
            "id": 5 + k,
            "image_id": 1,
            "bbox": [*(points[:, :2].min(0) - 15), *(np.ptp(points[:, :2], axis=0) + 30)],
            "keypoints": points.ravel().tolist(),
        }
        for k, points in enumerate(keypoints)
    ]
    (tmp_path / "coco.json").write_text(
        json.dumps({"images": [{"id": 1, "file_name": "two é.PNG"}], "annotations": people})
    )
    return keypoints[..., :2], pose


def misses(found, keypoints):
    return np.linalg.norm(np.asarray(found) - keypoints, axis=-1).mean(1)


def test_fitting_to_keypoints_recovers_the_pose(body, album, tmp_path):
    found = cloaf.infer(tmp_path / "in", keypoints=tmp_path / "coco.json", focal=600)
    truth = body.pose(album[1].expand(2, 72)).joints
    assert misses(found.keypoints2d, album[0]).max() < 3 and found.annotation_ids.tolist() == [5, 6]
    assert (procrustes_align(found.joints, truth) - truth).norm(dim=-1).mean() < 0.07


def test_the_repair_keeps_the_keypoints_where_the_camera_saw_them(body, album, colliding, tmp_path):
    poses = colliding[:3].float()
    trans = torch.tensor([0.3, 0.2, 3.8]).expand(3, 3)
    intrinsics = torch.tensor(CAMERA).float().expand(3, 3, 3)
    bodies = EstimatedBodies(poses=poses, betas=torch.zeros(3, 10), trans=trans, intrinsics=intrinsics)
    people = [DetectedPerson(np.array([240.0, 180.0, 300.0]), None, track=track) for track in range(3)]
    found = Pipeline(body, InferenceSettings(keypoints=tmp_path / "coco.json")).finish("image", people, bodies)

    def pixels(rows):
        return project(body.keypoints(rows, None, trans), bodies.intrinsics).numpy()[:, LIMB_KEYPOINTS]

    without_camera = cloaf.untangle(body, poses).poses
    assert set(found.status) == {"fixed"}
    assert misses(pixels(found.poses), pixels(poses)).sum() < 0.7 * misses(pixels(without_camera), pixels(poses)).sum()


@pytest.mark.parametrize("focal", [(), ("--focal", 600)])
def test_a_checkpoint_and_boxes_give_meshes_that_reproject(body, album, run, tmp_path, focal):
    (tmp_path / "in/broken.jpg").write_bytes(b"\xff\xd8 no more")
    code, _, err = run(
        "infer",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--checkpoint",
        "base",
        "--boxes",
        tmp_path / "coco.json",
        *focal,
    )
    assert code == 1 and "broken.jpg" in err
    saved = np.load(tmp_path / "out/poses.npz", allow_pickle=False)
    points = body.keypoints(*(torch.from_numpy(saved[key]) for key in ("poses", "betas", "trans"))).numpy() @ saved[
        "intrinsics"
    ].swapaxes(1, 2)
    assert np.allclose(points[..., :2] / points[..., 2:], saved["keypoints2d"], atol=0.01)
    assert misses(saved["keypoints2d"], album[0]).max() < 20
    assert saved["image"].tolist() == ["two é.PNG"] * 2 and len(list((tmp_path / "out/meshes").iterdir())) == 2
    assert (tmp_path / "out/overlays/two é.PNG.jpg").exists() and run("check", tmp_path / "out/poses.npz")[0] == 0


def test_eft_improves_the_fit_and_its_labels_train_a_model(album, run, tmp_path):
    given = {"checkpoint": "base", "keypoints": tmp_path / "coco.json"}
    words = [word for key, value in given.items() for word in (f"--{key}", value)]
    assert (
        run("infer", tmp_path / "in", "-o", tmp_path / "out", *words, "--eft", "--labels", tmp_path / "labels.json")[0]
        == 0
    )
    tuned, plain = np.load(tmp_path / "out/poses.npz")["keypoints2d"], cloaf.infer(tmp_path / "in", **given).keypoints2d
    assert misses(tuned, album[0]).mean() < misses(plain, album[0]).mean()

    label = json.loads((tmp_path / "labels.json").read_text())["data"][0]
    solid = (
        cloaf.load_body()
        .keypoints(torch.tensor([label["parm_pose"]]), torch.tensor(label["parm_shape"]))[0, :, :2]
        .numpy()
    )
    pixels = (label["parm_cam"][0] * solid + label["parm_cam"][1:]) * 100 * label["bbox_scale"] + label["bbox_center"]
    # The two people are in the image's own camera, whose perspective a label's weak camera can only approximate.
    assert np.abs(pixels - tuned[0]).max() < 4
    data = f"{{renders: null, mine: {{kind: coco-eft, path: {tmp_path}/labels.json, images: {tmp_path}/in}}}}"
    assert (
        run(
            "train",
            "--config",
            "demo",
            "--output",
            tmp_path / "run",
            "--data.train",
            data,
            "--trainer",
            "{steps: 1, batch_size: 2}",
        )[0]
        == 0
    )


def test_people_are_found_without_boxes_and_none_are_invented(album, tmp_path):
    found = cloaf.infer(tmp_path / "in/two é.PNG")
    assert len(found) == 2 and "failed" not in found.status and (found.confidence > 0.55).all()
    assert found.keypoint_confidence.shape == (2, 17) and np.median(found.keypoint_confidence) > 0.4
    assert misses(found.keypoints2d[np.argsort(found.boxes[:, 0])], album[0]).max() < 15
    for empty in (
        np.zeros((300, 200, 3), np.uint8),
        np.random.default_rng(0).integers(0, 256, (300, 400, 3), np.uint8),
        np.zeros((1, 1, 3), np.uint8),
    ):
        assert len(cloaf.infer(empty)) == 0


@pytest.mark.parametrize("route", [(), ("--checkpoint", "base")])
def test_a_video_gives_one_track_with_one_shape(body, run, tmp_path, route):
    with video_writer(tmp_path / "a.mp4", 30) as append:
        for frame in range(10):
            append(photograph(body, [0.02 * frame], lift=0.03 * frame)[0])
    assert run("infer", tmp_path / "a.mp4", "-o", tmp_path / "out", "--export", tmp_path / "a.glb", *route)[0] == 0
    saved = np.load(tmp_path / "out/poses.npz")
    assert (
        saved["frame_ids"].tolist() == list(range(10))
        and len(set(saved["track_ids"])) == 1
        and not np.ptp(saved["betas"], axis=0).any()
    )
    with av.open(tmp_path / "out/overlay.mp4") as container:
        assert len(list(container.decode(video=0))) == 10


def test_someone_upside_down_is_found_on_the_users_own_body(body, models):
    image, keypoints, _ = photograph(body, [0.0])
    found = cloaf.infer(image[::-1, ::-1], cloaf.load_body(models))  # SMPL's vertex ids miss this stand-in's face
    assert len(found) == 1 and misses(found.keypoints2d[:, 5:], [479, 359] - keypoints[:, 5:, :2])[0] < 15


def test_blazepose_still_finds_people(album, tmp_path):
    try:
        landmark_networks()
    except cloaf.InputError as error:
        skip_without(str(error))
    found = cloaf.infer(tmp_path / "in/two é.PNG", landmarks=next(cache_dir().rglob("pose_detection.tflite")).parent)
    assert misses(found.keypoints2d[np.argsort(found.boxes[:, 0])], album[0]).max() < 15


def test_a_rotated_video_with_a_variable_rate_and_an_occlusion_gives_one_track(body, tmp_path):
    times = [0, 70, 140, 240, 310, 380, 450, 460, 470, 600, 670]
    with av.open(tmp_path / "a.mp4", "w") as container:
        stream = container.add_stream("h264", 1000, width=360, height=480, pix_fmt="yuv420p")
        for time in times:
            image = photograph(body, [] if 300 < time < 400 else [time / 2000])[0]
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(np.rot90(image)), "rgb24")
            frame.pts = time
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    data = bytearray((tmp_path / "a.mp4").read_bytes())
    at = data.rindex(b"tkhd") + 44
    data[at : at + 20] = np.array([0, 65536, 0, -65536, 0], ">i4").tobytes()  # a quarter turn, as phones write it
    (tmp_path / "a.mp4").write_bytes(data)
    found = cloaf.infer(tmp_path / "a.mp4")
    assert found.frame_ids.tolist() == list(range(11)) and len(set(found.track_ids)) == 1
    assert np.allclose(found.times, np.array(times) / 1000) and found.confidence[4:6].max() < found.confidence[:3].min()
    assert misses(found.keypoints2d[5:6], photograph(body, [0.19])[1][..., :2])[0] < 15


def test_tracks_survive_a_crossing(body):
    tracker, points, seen = Tracker(), photograph(body, [0.0])[1][0], []
    for frame, shift in enumerate(np.linspace(-120, 120, 25)):
        people = [
            DetectedPerson.of_keypoints(points + np.array([sign * shift, 0, 0]))
            for sign in ((1,) if abs(shift) < 25 else (1, -1))
        ]
        seen.append(
            [person.track for person in tracker.link(people, frame, frame / 15, np.zeros((360, 480, 3), np.uint8))]
        )
    assert seen[0] == seen[-1] == [0, 1] and tracker.num_tracks == 2


def test_flips_are_settled_over_a_track(body):
    true = DetectedPerson.of_keypoints(photograph(body, [0.0])[1][0])
    people = [dataclasses.replace(true, keypoints=true.keypoints.copy(), appearance=np.zeros(106)) for _ in range(9)]
    people[2].keypoints[11:17] = true.keypoints[MIRRORED_KEYPOINTS[11:]]
    assert all(np.array_equal(own.keypoints, true.keypoints) for own in resolve_flips(people, np.arange(9) / 15))


def test_missing_landmark_weights_and_devices_say_what_to_do(album, refused, tmp_path):
    assert "pip download" in refused("infer", tmp_path / "in", "-o", tmp_path / "out", "--landmarks", tmp_path)
    assert "--device cpu" in refused("infer", tmp_path / "in", "-o", tmp_path / "out", "--device", "cuda:63")
    assert not (tmp_path / "out").exists()
