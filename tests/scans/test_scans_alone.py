import numpy as np
import pytest
import torch
import trimesh

import cloaf
from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.body.surfaces import Geometry, mesh_geometry
from cloaf.io.meshes import write_mesh
from cloaf.scans.bare_body import BareBody
from cloaf.scans.checks import orient_outwards
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.generated import clothed_scan
from cloaf.scans.people import Person
from cloaf.scans.registration.contact_term import contact_loss, find_contacts
from cloaf.scans.registration.fitting import Registrar
from cloaf.scans.registration.scan_term import ScanMatches, ScanSurface, scan_loss
from cloaf.scans.registration.scans_alone import _with_sides_of
from cloaf.scans.registration.views import AXES, to_y_up


def standing_poses():
    """Two neighbouring frames with z up, in which the left elbow and the right knee are bent."""
    poses = torch.zeros(2, 24, 3)
    poses[:, 0, 0] = np.pi / 2
    poses[:, 16, 2] = -0.9
    poses[:, 17, 2] = 0.7
    poses[:, 2, 0] = -0.4
    poses[:, 5, 0] = 0.6
    poses[:, 18, 1] = torch.tensor([-1.0, -1.3])
    return poses.flatten(1)


def test_a_mesh_and_a_cloud_in_millimetres_with_z_up_are_registered(body, run, tmp_path, monkeypatch):
    poses = standing_poses()
    true = body.pose(poses, trans=torch.tensor([2.0, -1.0, 1.0]))
    first, second = (clothed_scan(body, vertices, 0.005) for vertices in true.vertices.numpy())
    write_mesh(tmp_path / "scans/0.ply", 1000 * first.vertices, first.faces)
    (tmp_path / "scans/1.ply").write_text("not a mesh")
    spots = second.sample_points(15_000, np.random.default_rng(0))
    np.savez(tmp_path / "scans/2.npz", points=1000 * spots.of(second.vertices), normals=-spots.of(second.normals))
    np.savez(tmp_path / "tight.npz", poses=poses, betas=np.zeros(10), betas_body=body.mesh_id, cloaf_version=1)

    had_start = []
    fit = Registrar.fit

    def recording_fit(self, frames, shape=None):
        had_start.append(frames[0].start is not None)
        return fit(self, frames, shape)

    monkeypatch.setattr(Registrar, "fit", recording_fit)
    code, _, errors = run("register", tmp_path, "-o", tmp_path / "poses.npz", "--shape", tmp_path / "tight.npz")
    assert code == 1
    assert "1.ply" in errors
    assert had_start == [False, True]

    saved = np.load(tmp_path / "poses.npz")
    assert (saved["up_axis"], saved["scan_unit"]) == ("z", "mm")
    assert (saved["status"] == "failed").tolist() == [False, True, False]
    assert sorted(path.name for path in (tmp_path / "poses_fits").iterdir()) == ["000000.png", "000002.png"]
    found_poses = torch.from_numpy(saved["poses"][::2])
    found = body.pose(found_poses, trans=torch.from_numpy(saved["trans"][::2]))
    assert (found.joints - true.joints)[:, :22].norm(dim=-1).mean() < 0.015
    assert cloaf.check(cloaf.load_body("open-smplx"), found_poses).clean.all()

    # Training reads the scans in the unit that was found.
    (person,) = read_people(Scans(subjects=tmp_path), "train", None, None)
    np.testing.assert_allclose(person.frames[0].read().vertices, first.vertices, atol=1e-5)


@pytest.mark.parametrize(
    ("radius", "message"),
    [(None, "has no scans and no cameras.npz"), (5.0, "m across; give one whole person"), (0.8, "0.ply")],
)
def test_what_is_no_person_is_refused(radius, message, refused, tmp_path):
    if radius:
        ball = trimesh.creation.icosphere(radius=radius)
        write_mesh(tmp_path / "scans/0.ply", ball.vertices, ball.faces)
    assert message in refused("register", tmp_path, "-o", tmp_path / "poses.npz")
    assert not (tmp_path / "poses.npz").exists()


@pytest.mark.parametrize("up", AXES)
def test_each_axis_is_turned_upright_without_a_reflection(up):
    np.testing.assert_allclose(to_y_up(up) @ AXES[up], [0, 1, 0], atol=1e-12)
    assert np.linalg.det(to_y_up(up)) == pytest.approx(1)


def test_swapped_legs_take_the_sides_of_the_last_frame(body):
    keypoints = body.keypoints(standing_poses())[0].numpy()
    landmarks = np.zeros((116, 4))
    landmarks[:17] = np.c_[keypoints + 0.01, np.ones(17)]
    swapped = landmarks.copy()
    swapped[11:17] = landmarks[MIRRORED_KEYPOINTS][11:17]
    np.testing.assert_array_equal(_with_sides_of(swapped, keypoints), landmarks)


def test_loose_clothes_hold_the_skin_in_but_do_not_draw_it_out():
    def pull(height, loose):
        skin = torch.tensor([[[0, 0, height]]], requires_grad=True)
        plane = ScanMatches(torch.zeros(1, 1, 3), torch.tensor([[[0, 0, 1.0]]]))
        scan_loss(skin, plane, keep_inside=True, loose=loose).backward()
        return skin.grad.norm()

    assert pull(-0.06, loose=True) < 0.05 * pull(-0.06, loose=False)
    assert pull(0.06, loose=True) == pull(0.06, loose=False)


@pytest.mark.parametrize(("gap", "is_penalised"), [(-0.01, True), (0.01, False), (-0.2, False)])
def test_only_legs_that_overlap_are_penalised(gap, is_penalised):
    skin = torch.tensor([[[0, 0, 0], [gap, 0, 0]]])
    normals = torch.tensor([[[1.0, 0, 0], [-1, 0, 0]]])
    contacts = find_contacts(skin, normals, ~torch.eye(2, dtype=torch.bool))
    assert (contact_loss(skin, contacts) > 0) == is_penalised


def test_signed_distances_to_a_ball_as_a_mesh_and_as_a_cloud():
    ball = trimesh.creation.icosphere(4, radius=0.3)
    mesh = mesh_geometry(ball.vertices, ball.faces[:, ::-1])
    cloud = Geometry(mesh.vertices, mesh.faces[:0], mesh.normals)
    points = np.array([[0.1, 0.02, 0.03], [0.3, 0.3, 0.1]])
    for scan in (mesh, cloud):
        distances = ScanSurface(orient_outwards(scan)).signed_distances(points)
        np.testing.assert_allclose(distances, np.linalg.norm(points, axis=1) - 0.3, atol=0.002)


def test_space_is_kept_empty_only_beyond_the_clothes(body):
    bare = BareBody(Person("mean", body, torch.zeros(10), []), 600)
    clothing = np.where(body.template[:, 1] < -0.3, 0.2, 0.0)
    gaps = torch.cdist(bare.points, bare.vertices) - torch.from_numpy(clothing)
    expected = (gaps.amin(dim=1) > 0.05) & (bare.distances > 0.05)
    assert bare.points_beyond(clothing, 0.05).tolist() == expected.nonzero()[:, 0].tolist()
    assert 0 < expected.sum() < (bare.distances > 0.05).sum()


@pytest.mark.parametrize(("every", "held_out"), [(1, [16, 17, 18, 19, 36, 37, 38, 39]), (3, [18, 36, 39])])
def test_every_fifth_run_of_four_frames_is_held_out(every, held_out, tmp_path):
    (tmp_path / "scans").mkdir()
    for frame in range(42):
        (tmp_path / f"scans/{frame}.ply").touch()
    np.savez(tmp_path / "poses.npz", poses=np.zeros((42, 72)))

    def frames_of(split):
        people = read_people(Scans(subjects=tmp_path, every=every, hold_out=5), split, None, None)
        return [int(frame.path.stem) for person in people for frame in person.frames]

    assert frames_of("test") == held_out
    assert frames_of("train") == [frame for frame in range(0, 42, every) if frame not in held_out]
    assert frames_of("val") == []
