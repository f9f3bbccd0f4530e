"""Regressors that see their crop's context, answer in the whole image's camera, or predict another body than SMPL."""

import numpy as np
import pytest
import roma
import torch
from scipy.spatial.transform import Rotation
from torch.utils.data import default_collate

import cloaf
from cloaf.body.landmarks import extra_keypoints
from cloaf.body.skeleton import mirror_poses
from cloaf.datasets.boxes import box_around
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.crops import Augmentation, View, make_sample
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds import rendered
from cloaf.datasets.kinds.eft import EftSettings, write_eft
from cloaf.datasets.mixing import Mixture
from cloaf.datasets.projected import ProjectedPoses, ProjectionSettings
from cloaf.datasets.records import Records
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps import CropContext, Prediction, Regressor
from cloaf.hps.camera import DistantCamera, estimate_translation, project
from cloaf.hps.losses import Labels, SupervisedWeights, context_of, supervised_terms
from cloaf.hps.outputs import _warn_once
from cloaf.hps.regressor import poses_for
from cloaf.inference.annotated import AnnotatedPeople
from cloaf.inference.estimators import RegressionEstimator
from cloaf.io.images import read_image
from cloaf.training.objective import Losses, Objective
from tests.hps.wide_angle import (
    CENTRED,
    FOCAL_LENGTH,
    HEIGHT,
    TRANSLATION,
    WIDTH,
    BoxAware,
    Small,
    corner_person,
    pixels_of,
    write_photo,
)

CPU = torch.device("cpu")
CROP_PIXELS = 224
OBLONG_AND_OFF_CENTRE = np.array([[400.0, 3, 430], [0, 440, 170], [0, 0, 1]])
VIEWS = [
    View(),
    View(shift=(0.08, -0.05)),
    View(scale=1.25),
    View(flip=True),
    View(angle=1.0),
    View(flip=True, scale=0.9, angle=-0.6, shift=(-0.04, 0.03)),
]


class Oracle(Regressor):
    """Knows the corner person, and keeps the context that it is given."""

    image_size = 32
    box_margin = 1.1
    needs_context = True
    full_frame = True

    def __init__(self, body, person):
        super().__init__()
        self.rotations = body.joint_rotations(person.pose)
        self.betas = person.betas

    def forward(self, images, context):
        self.context = context
        return Prediction(self.rotations, self.betas, context.camera(torch.tensor(TRANSLATION).float()[None]))


def records_of(body, person, intrinsics, **columns):
    extras = pixels_of(extra_keypoints(body, person.pose, person.betas)[0].numpy() + TRANSLATION, intrinsics)
    labels = {
        "keypoints2d": np.c_[person.pixels, np.ones(17)],
        "extra_keypoints2d": np.c_[extras, np.ones(8)],
        "keypoints3d": np.c_[person.keypoints3d, np.ones(17)],
        "pose": person.pose.numpy(),
        "betas": person.betas.numpy(),
        "intrinsics": intrinsics,
    }
    return Records.of(["wide.png"], [box_around(person.pixels)], body.mesh_id, **labels | columns)


def test_the_full_frame_camera_is_cliffs():
    centre_x, centre_y, side = 850.0, 310.0, 170.0
    context = CropContext(
        torch.tensor([[centre_x, centre_y, side]]),
        torch.tensor([[WIDTH, HEIGHT]]).float(),
        torch.tensor(CENTRED).float()[None],
    )
    u, v = np.array([centre_x, centre_y]) - CENTRED[:2, 2]
    s, tx, ty = 0.8, 0.1, -0.2
    camera = torch.tensor([[s, tx, ty]])
    translation = [tx + 2 * u / (s * side), ty + 2 * v / (s * side), 2 * FOCAL_LENGTH / (s * side)]
    np.testing.assert_allclose(context.bbox_info[0], np.array([u, v, side]) / FOCAL_LENGTH, rtol=1e-6)
    np.testing.assert_allclose(context.translation(camera)[0], translation, rtol=1e-6)
    np.testing.assert_allclose(context.camera(context.translation(camera)), camera, atol=1e-6)
    # An untrained network may put the body in the camera's own plane.
    assert context.project(-context.translation(camera)[:, None], camera).isfinite().all()


@pytest.mark.parametrize("intrinsics", [CENTRED, OBLONG_AND_OFF_CENTRE], ids=["centred", "general"])
@pytest.mark.parametrize("body_name", ["body", "body55"])
def test_a_person_in_the_corner_reprojects_onto_their_keypoints_under_every_view(body_name, intrinsics, request):
    body = request.getfixturevalue(body_name)
    person = corner_person(body, intrinsics)
    records = records_of(body, person, intrinsics)
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    from_left_wrist = np.hypot(columns - person.pixels[9, 0], rows - person.pixels[9, 1])
    image = np.dstack([255 * np.exp(-(from_left_wrist**2) / 8)] * 3).astype(np.uint8)
    pelvis = body.rest_joints(person.betas.numpy())[0, 0]

    rng = np.random.default_rng(0)
    random_views = [View.random(Augmentation(shift=0.03, scale=0.1, rotation_probability=1), rng) for _ in range(4)]
    for view in VIEWS + random_views:
        batch = default_collate([make_sample(records, 0, image, CROP_PIXELS, view, full_frame=True)])
        context = context_of(batch)
        # The view turns and mirrors the whole scene about the camera, and the root turns a body about its pelvis.
        translation = view.axes() @ (TRANSLATION + pelvis) - pelvis
        keypoints3d = body.keypoints(batch.pose, batch.betas)
        in_photo = pixels_of(keypoints3d[0].numpy() + translation, context.intrinsics[0].numpy())
        box = context.boxes[0].numpy()
        in_crop = (in_photo - box[:2]) * CROP_PIXELS / box[2]
        assert np.abs(in_crop - batch.keypoints2d[0, :, :2].numpy() * CROP_PIXELS / 2).max() < 0.5

        brightness = batch.image[0, 0].double().numpy()
        spot = np.average(np.indices(brightness.shape).reshape(2, -1), axis=1, weights=brightness.ravel())[::-1]
        assert np.abs(in_crop[10 if view.flip else 9] + (CROP_PIXELS - 1) / 2 - spot).max() < 0.5

        camera = context.camera(torch.tensor(translation).float()[None])
        prediction = Prediction(body.joint_rotations(batch.pose), batch.betas, camera)
        labels = Labels.of(body, batch, batch.betas)
        weights = SupervisedWeights(keypoints2d=(CROP_PIXELS / 2) ** 2, keypoints3d=1e6)  # Squared pixels and mm.
        terms = supervised_terms(body, prediction, labels, context, weights)
        assert terms["keypoints2d"] < 0.1 and terms["keypoints3d"] < 1
        assert supervised_terms(body, prediction, labels, DistantCamera(5000 / 224), weights)["keypoints2d"] > 25


def test_a_flip_mirrors_the_photo_and_a_roll_turns_it_about_the_principal_point():
    intrinsics = np.array([[400.0, 0, 430], [0, 400, 170], [0, 0, 1]])
    box = np.array([830.0, 270, 100])
    size = np.array([WIDTH, HEIGHT])
    flipped_box, flipped = View(flip=True).as_photo(box, size, intrinsics)
    assert flipped_box.tolist() == [129, 270, 100] and flipped.tolist() == [[400, 0, 529], [0, 400, 170], [0, 0, 1]]
    rolled_box, rolled = View(angle=np.pi / 2, scale=2).as_photo(box, size, intrinsics)
    np.testing.assert_allclose(rolled_box, [330, 570, 200])
    np.testing.assert_allclose(rolled, intrinsics, atol=1e-9)


def test_mirroring_smplx_exchanges_the_fingers_and_the_eyes(body55):
    pose = corner_person(body55).pose
    joints = body55.pose(pose).joints[0]
    mirrored = body55.pose(torch.from_numpy(mirror_poses(pose.numpy()))).joints[0]
    left = [23, *range(25, 40)]
    right = [24, *range(40, 55)]
    torch.testing.assert_close(mirrored[left], joints[right] * torch.tensor([-1, 1, 1]), atol=1e-3, rtol=0)
    without_face = np.r_[:66, 75:165]
    np.testing.assert_array_equal(
        mirror_poses(pose.numpy()[:, without_face]), mirror_poses(pose.numpy())[:, without_face]
    )


def test_eval_and_infer_give_a_full_frame_regressor_its_margin_and_the_real_camera(body, tmp_path):
    person = corner_person(body)
    source = write_photo(tmp_path, person)
    network = Oracle(body, person)
    test_set = TestSet(source, body, None, EvaluationSettings())
    estimates = test_set.predict(network, CPU)
    report = test_set.score(estimates, repair=False).report
    assert report["pck"] == 100 and report["mpjpe"] < 0.01
    evaluated = network.context
    assert evaluated.boxes[0, 2] == pytest.approx(1.1 * max(person.bbox[2:]), rel=1e-5)
    assert evaluated.image_sizes.tolist() == [[WIDTH, HEIGHT]]

    image = read_image(source.images / "wide.png")
    people = AnnotatedPeople(source.path, False).in_image("wide.png")
    estimator = RegressionEstimator(body, network, CPU, eft=False)
    bodies = estimator.estimate(image, people, CENTRED)
    torch.testing.assert_close(network.context, evaluated)
    track = estimator.join_track(image.shape, bodies.take(np.zeros(3, int)), torch.arange(3) / 30, CENTRED)
    for found in (estimates, bodies, track):
        np.testing.assert_allclose(found.intrinsics[0], CENTRED)
        np.testing.assert_allclose(found.trans[0], TRANSLATION, atol=1e-3)
        np.testing.assert_allclose(found.poses[:1], person.pose, atol=1e-3)  # The root is not turned a second time.

    guessed = RegressionEstimator(body, network, CPU, eft=False).estimate(image, people)
    assert guessed.intrinsics[0, 0, 0] == network.context.focal_lengths[0] == np.hypot(WIDTH, HEIGHT)


def test_exemplar_fine_tuning_fits_through_the_full_frame_camera(body, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.inference.eft.LEARNING_RATE", 0.06)
    person = corner_person(body)
    source = write_photo(tmp_path, person)
    image = read_image(source.images / "wide.png")
    people = AnnotatedPeople(source.path, True).in_image("wide.png")
    network = BoxAware()
    errors = []
    for eft in (False, True):
        bodies = RegressionEstimator(body, network, CPU, eft).estimate(image, people, CENTRED)
        pixels = pixels_of(body.keypoints(bodies.poses, bodies.betas, bodies.trans)[0].numpy(), CENTRED)
        errors.append(np.linalg.norm(pixels - person.pixels, axis=1)[5:11].mean())
    assert errors[1] < 0.3 * errors[0]


def test_the_flow_is_given_the_full_frame_cameras_rays(body, colliding):
    context = CropContext(
        torch.tensor([[850.0, 300, 170]]), torch.tensor([[WIDTH, HEIGHT]]).float(), torch.tensor(CENTRED).float()[None]
    )
    translation = torch.tensor(TRANSLATION).float()[None]
    prediction = Prediction(
        body.joint_rotations(colliding[:1].float()), torch.zeros(1, 10), context.camera(translation)
    )
    objective = Objective(Losses(cloaf={"weight": 200, "flow": "neural"}), body)
    ours, distant = (
        objective.terms(prediction, pinhole, None, lambda _: {})["cloaf"].item()
        for pinhole in (context, DistantCamera(5000 / 224))
    )
    wanted = cloaf.CollisionLoss(body, coap_weight=0)(prediction.rotations, camera_translation=translation).item()
    assert ours == pytest.approx(wanted, rel=1e-3) and distant != pytest.approx(wanted, rel=1e-2)


def test_a_root_that_was_fitted_to_a_crop_is_turned_for_a_full_frame_regressor(body, tmp_path):
    guess = CENTRED.copy()
    guess[[0, 1], [0, 1]] = np.hypot(WIDTH, HEIGHT)
    person = corner_person(body)
    records = records_of(body, person, guess)
    ray = np.linalg.solve(guess, [*records.box[0, :2], 1])
    axis = np.cross(ray, [0, 0, 1])
    to_crop = Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.arccos(ray[2] / np.linalg.norm(ray)))
    records.pose[0, :3] = (to_crop * Rotation.from_rotvec(records.pose[0, :3])).as_rotvec()
    write_eft(tmp_path / "eft.json", records, np.ones((1, 3)))
    source = EftSettings(path=tmp_path / "eft.json", images=write_photo(tmp_path, person).images)

    dataset = open_dataset(source, body)
    for full_frame, pose in ((True, person.pose[0]), (False, records.pose[0])):
        sample = make_sample(dataset.records, 0, dataset.image(0), 32, full_frame=full_frame)
        np.testing.assert_allclose(sample.pose, pose, atol=1e-4)
    test_set = TestSet(source, body, None, EvaluationSettings())
    assert test_set.score(test_set.predict(Oracle(body, person), CPU), repair=False).report["mpjpe"] < 0.1


def test_renders_give_their_cameras_and_older_shards_recover_them(body, monkeypatch):
    settings = rendered.RenderedSettings(takes=2, take_frames=2, size=64)
    records = open_dataset(settings, body).records
    assert (records.image_size == 64).all()
    keypoints3d = body.keypoints(torch.from_numpy(records.pose), torch.from_numpy(records.betas))
    pixels = torch.from_numpy(records.keypoints2d[..., :2])
    intrinsics = torch.from_numpy(records.intrinsics)
    translation = estimate_translation(keypoints3d, pixels, torch.ones(len(records), 17), intrinsics)
    assert (project(keypoints3d + translation[:, None], intrinsics) - pixels).abs().max() < 0.01

    shards = rendered._cached_shards(settings, body)
    for table, _ in shards:
        table.intrinsics[:] = 0
    monkeypatch.setattr(rendered, "_cached_shards", lambda *_: shards)
    np.testing.assert_allclose(open_dataset(settings, body).records.intrinsics, records.intrinsics, atol=0.1)


def test_projected_poses_give_their_cameras(body, motions):
    projections = ProjectedPoses(ProjectionSettings(path=motions, count=32), body, np.zeros((0, 72), np.float32), True)
    _, batch = projections.draw()
    keypoints3d = body.keypoints(batch.pose, batch.betas)
    pixels = batch.box[:, None, :2] + batch.keypoints2d[..., :2] * batch.box[:, None, 2:] / 2
    translation = estimate_translation(keypoints3d, pixels, torch.ones(32, 17), batch.intrinsics)
    assert (project(keypoints3d + translation[:, None], batch.intrinsics) - pixels).abs().max() < 0.1


@pytest.mark.parametrize(("num_joints", "num_betas"), [(22, 11), (24, 10), (52, 16), (55, 5), (55, 16)])
def test_any_body_is_supervised_by_a_mix_of_narrow_and_wide_labels(num_joints, num_betas, body55, tmp_path):
    person = corner_person(body55)
    folder = write_photo(tmp_path, person).images
    betas = np.arange(11, dtype=np.float32)[None] / 10
    narrow = records_of(body55, person, CENTRED, pose=person.pose.numpy()[:, :72])
    wide = records_of(body55, person, CENTRED, betas=betas)
    datasets = [ImageDataset("", records, folder) for records in (narrow, wide)]
    mixture = Mixture(datasets, [1, 1], 32, Augmentation(flip=0, rotation=0), seed=0)
    batch = default_collate([mixture[0], mixture[1]])
    prediction = Small(num_joints, num_betas).predict(batch.image)
    labels = Labels.of(body55, batch, prediction.betas)
    terms = supervised_terms(body55, prediction, labels, DistantCamera(3.0), SupervisedWeights(rotations=1, shape=1))

    true_rotvecs = torch.zeros(2, num_joints, 3)
    true_rotvecs[:, :22] = person.pose.view(55, 3)[:22]
    if num_joints == 55:
        true_rotvecs[1] = person.pose.view(55, 3)
    true_betas = torch.zeros(2, 16)
    true_betas[0, :10] = person.betas
    true_betas[1, :11] = torch.from_numpy(betas)
    rotation_error = (prediction.rotations - roma.rotvec_to_rotmat(true_rotvecs)).square().mean()
    shape_error = (prediction.betas - true_betas[:, :num_betas]).square().mean()
    assert (terms["rotations"].item(), terms["shape"].item()) == pytest.approx(
        (rotation_error.item(), shape_error.item()), rel=1e-4
    )
    assert poses_for(body55, prediction).shape == (2, 72 if num_joints == 24 else 165)


def test_extra_keypoints_add_to_the_2d_loss_and_not_to_its_divisor(body):
    person = corner_person(body)
    records = records_of(body, person, CENTRED)
    records.extra_keypoints2d[0, 2, 0] += records.box[0, 2] / 2  # One heel is off by one unit of crop coordinates.
    batch = default_collate([make_sample(records, 0, np.zeros((HEIGHT, WIDTH, 3), np.uint8), 32, full_frame=True)])
    context = context_of(batch)
    prediction = Oracle(body, person).predict(batch.image, context)
    labels = Labels.of(body, batch, prediction.betas)
    terms = supervised_terms(body, prediction, labels, context, SupervisedWeights(keypoints2d=1))
    assert terms["keypoints2d"].item() == pytest.approx(1 / (17 * 2), rel=1e-3)


def test_a_regressor_on_another_body_than_its_own_is_told_once(body, caplog):
    _warn_once.cache_clear()
    prediction = Small(55, 16).predict(torch.zeros(1, 3, 32, 32, dtype=torch.uint8))
    for _ in range(2):
        assert poses_for(body, prediction).shape == (1, 72)
    assert caplog.text.count("predicts 55 joints") == caplog.text.count("predicts 16 betas") == 1


ROTATIONS = torch.eye(3).expand(2, 24, 3, 3)
BETAS = torch.zeros(2, 10)
CAMERA = torch.ones(2, 3)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (
            (torch.zeros(2, 72), BETAS, CAMERA),
            r"`rotations` of shape \(2, 72\); give rotation matrices \(2, 24, 3, 3\)",
        ),
        ((ROTATIONS[:, 1:], BETAS, CAMERA), r"\(2, 23, 3, 3\); give .* 55 for SMPL-X.* root first"),
        ((ROTATIONS, BETAS[0], CAMERA), r"`betas` of shape \(10,\); give a tensor \(2, B\)"),
        ((ROTATIONS, BETAS, None), r"`camera` as a NoneType; give a tensor \(2, 3\)"),
        ((ROTATIONS, BETAS, CAMERA, torch.zeros(2, 49, 3)), r"`heatmaps` .* \(2, 17, H, W\)"),
        (
            {"pred_pose": ROTATIONS},
            r"Regressor.forward returned a dict; return `Prediction\(rotations, betas, camera\)`",
        ),
    ],
)
def test_an_output_of_the_wrong_shape_is_told_the_right_one(outputs, message):
    network = Regressor()
    network.forward = lambda images: outputs
    with pytest.raises(cloaf.InputError, match=message):
        network.predict(torch.zeros(2, 3, 8, 8, dtype=torch.uint8))


def test_a_subclass_whose_own_predict_takes_only_crops_still_works(body, tmp_path):
    class Old(Small):
        def predict(self, crops):
            return super().predict(crops)

    source = write_photo(tmp_path, corner_person(body))
    assert len(TestSet(source, body, None, EvaluationSettings()).predict(Old(24, 10), CPU)) == 1
    with pytest.raises(cloaf.InputError, match="needs each crop's box and camera"):
        BoxAware().predict(torch.zeros(1, 3, 32, 32, dtype=torch.uint8))
