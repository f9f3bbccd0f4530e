import pickle
import shutil

import igl
import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import cloaf
from cloaf.body.surfaces import mesh_geometry
from cloaf.collision.inside import encloses, inside_other_layer
from cloaf.io.bodies import OPEN_SMPLX
from cloaf.occupancy.scoring import OuterSurface, surface_scores
from cloaf.scans.checks import map_scans, read_checked_scan
from cloaf.scans.files import read_scan
from cloaf.scans.folders import Scans, read_people
from tests.stand_ins import SIZES


def read(folder, body=None, **settings):
    people = read_people(Scans(subjects=folder, **settings), "train", body, None)
    return map_scans(people, "", read_checked_scan)


def write_cloud(path, points, normals=None):
    """As Open3D and MeshLab write it, with Windows' line ends."""
    columns = ["x", "y", "z", *(["nx", "ny", "nz"] if normals is not None else [])]
    head = ["ply", "format ascii 1.0", f"element vertex {len(points)}", *(f"property float {c}" for c in columns)]
    values = points if normals is None else np.c_[points, normals]
    np.savetxt(path, values, "%.7f", header="\r\n".join([*head, "end_header"]), comments="", newline="\r\n")


@pytest.fixture
def plain(body, clean, tmp_path):
    """Writes three scans beside a pose file, each by a function of its path and its mesh; gives the true vertices."""

    def write(save):
        trans, numbers = np.array([[1.0, 0, 0], [0, 2, 0], [0, 0, 3]]), (8, 9, 10)
        np.savez(tmp_path / "poses.npz", poses=clean[:3], trans=trans)
        (tmp_path / "scans").mkdir()
        vertices = body.pose(clean[:3]).vertices.numpy()
        for number, mesh, shift in zip(numbers, vertices, trans, strict=True):
            save(tmp_path / "scans" / f"scan{number}", mesh_geometry(mesh + shift, body.faces))
        return vertices

    return write


def as_mesh(suffix, scale=1, order=1):
    def save(path, mesh):
        trimesh.Trimesh(mesh.vertices * scale, mesh.faces[:, ::order], process=False).export(path.with_suffix(suffix))

    return save


def as_table(encoding, separator=" ", point=".", title=""):
    def save(path, mesh):
        table = np.c_[mesh.vertices, np.full((len(mesh.vertices), 3), 200), mesh.normals]
        rows = (separator.join(f"{value:.7f}".replace(".", point) for value in row) for row in table)
        path.with_suffix(".xyz").write_text(title + "\r\n".join(rows), encoding, newline="")

    return save


def as_marked_obj(path, mesh):
    text = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(file_type="obj", header=None)
    path.with_suffix(".obj").write_text(text.lstrip(), "utf-8-sig", newline="\r")


WAYS = {
    "obj with a byte-order mark": as_marked_obj,
    "xyz from CloudCompare": as_table("utf-8", title="//X Y Z R G B Nx Ny Nz\r\n6890\r\n"),
    "xyz with commas": as_table("utf-8-sig", ", "),
    "xyz with decimal commas": as_table("utf-16", ";", ","),
    "xyz with decimal commas and spaces": as_table("cp1252", " ", ",", "# Größe\r\n"),
    "ply": as_mesh(".ply"),
    "obj": as_mesh(".obj"),
    "upper case": as_mesh(".PLY"),
    "inside out": as_mesh(".ply", order=-1),
    "ply cloud": lambda path, mesh: write_cloud(path.with_suffix(".ply"), mesh.vertices, mesh.normals),
    "inward cloud": lambda path, mesh: write_cloud(path.with_suffix(".ply"), mesh.vertices, -3 * mesh.normals),
    "npz": lambda path, mesh: np.savez(path, points=mesh.vertices, normals=mesh.normals),
    "npy": lambda path, mesh: np.save(path, np.c_[mesh.vertices, mesh.normals]),
    "xyz": lambda path, mesh: np.savetxt(path.with_suffix(".xyz"), np.c_[mesh.vertices, mesh.normals]),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_scans_in_numeric_order(way, plain, body, tmp_path):
    true = plain(WAYS[way])
    (tmp_path / "scans" / "._scan8.ply").write_bytes(b"\0\5\26\7")
    for (scan, _, _), vertices in zip(read(tmp_path), true, strict=True):
        np.testing.assert_allclose(scan.vertices, vertices, atol=1e-5)
        assert (scan.normals * mesh_geometry(vertices, body.faces).normals).sum(1).min() > 0.99


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path, mesh: write_cloud(path.with_suffix(".ply"), mesh.vertices), "scan8.ply.*without normals"),
        (lambda path, mesh: np.save(path, np.c_[mesh.vertices, 0.3 + 0 * mesh.normals]), "without normals"),
        (as_mesh(".ply", 1000), "scan8.ply.*millimetres.*unit"),
        (as_mesh(".ply", 100), "centimetres"),
        (lambda path, mesh: np.savez(path, points=mesh.vertices + 1, normals=mesh.normals), "m from the body"),
        (
            lambda path, mesh: np.savez(
                path, points=mesh.vertices, normals=mesh.normals * np.random.default_rng(0).choice([-1, 1], (6890, 1))
            ),
            "in and out at random",
        ),
    ],
)
def test_bad_scans_are_named_with_their_cause(save, message, plain, tmp_path):
    plain(save)
    with pytest.raises(cloaf.InputError, match=message):
        read(tmp_path)


def test_a_stated_unit_is_applied_and_one_damaged_scan_costs_only_itself(plain, tmp_path, caplog):
    true = plain(as_mesh(".ply", 1000))
    (tmp_path / "scans/scan9.ply").write_bytes(b"ply\nnonsense")
    np.testing.assert_allclose([scan.vertices for scan, _, _ in read(tmp_path, unit="mm")], true[[0, 2]], atol=1e-5)
    assert "skipped" in caplog.text and "scan9.ply" in caplog.text


def test_scans_and_poses_must_match_in_number(plain, people, refused, tmp_path):
    plain(WAYS["ply"])
    (tmp_path / "scans/scan9.ply").unlink()
    train = "train", "--config", "hipnet", "--output", tmp_path / "run", "--data.subjects"
    assert "has 2 scans, but" in (line := refused(*train, tmp_path)) and "poses.npz has 3 poses" in line
    take = shutil.copytree(people / "mean", tmp_path / "copy") / "train/Take1"
    (take / "SMPL/mesh-f00002_smpl.pkl").rename(take / "SMPL/mesh-f00009_smpl.pkl")
    assert "mesh-f00002.pkl: falls beside the pose mesh-f00003" in refused(*train, tmp_path / "copy")
    (take / "SMPL/mesh-f00009_smpl.pkl").unlink()
    assert "has 4 scans, but" in refused(*train, tmp_path / "copy")


def test_x_humans_as_released(body55, tmp_path):
    """Relaxed hands, the mean shape and not the frame's, no eye poses, and atlases that start at the bottom."""
    import smplx

    cloaf.workflows.export_body(tmp_path / "open.npz", "smplx")
    arrays = dict(np.load(tmp_path / "open.npz"))
    np.savez(model := tmp_path / "SMPLX_FEMALE.npz", **arrays | {"f": np.roll(arrays["f"], 1, 1)})
    sizes = {"global_orient": 3, "transl": 3, "body_pose": 63, "left_hand_pose": 45, "right_hand_pose": 45}
    fit = {key: 0.1 * torch.randn(1, size) for key, size in (sizes | {"jaw_pose": 3, "expression": 10}).items()}
    shape, take = torch.randn(1, 10), tmp_path / "00019/train/Take3"
    vertices = smplx.SMPLX(str(model), ext="npz", use_pca=False)(betas=shape, **fit).vertices[0].detach().numpy()
    fit |= {"betas": torch.ones(1, 10), "leye_pose": torch.ones(1, 3), "reye_pose": torch.ones(1, 3)}
    uvs, atlas = np.tile([0.9, 0.1], (len(vertices), 1)), np.zeros((64, 64, 3), np.uint8)
    atlas[:32, 32:] = 255, 0, 51
    for name, content in {
        "SMPLX/mesh-f00107_smplx.pkl": {key: value[0].numpy() for key, value in fit.items()},
        "meshes_pkl/mesh-f00107.pkl": {"vertices": vertices, "normals": vertices, "uvs": uvs, "faces": body55.faces},
        "meshes_pkl/atlas-f00107.pkl": atlas,
    }.items():
        (take / name).parent.mkdir(parents=True, exist_ok=True)
        (take / name).write_bytes(pickle.dumps(content, 2))
    (tmp_path / "00019/gender.txt").write_bytes(b"\xef\xbb\xbfFemale\r\n")
    np.save(tmp_path / "00019/mean_shape_smplx.npy", shape[0])

    ((scan, bare, _),) = read(tmp_path / "00019", tmp_path)
    np.testing.assert_allclose(scan.vertices, bare.vertices, atol=1e-5)
    np.testing.assert_allclose(scan.colors, np.tile([1, 0, 0.2], (len(vertices), 1)))
    with pytest.raises(cloaf.InputError, match=r"another model.*--body"):
        read(tmp_path / "00019", OPEN_SMPLX)


def test_each_subject_gets_the_skeleton_of_their_gender(people, models, body, tmp_path):
    root = shutil.copytree(people, tmp_path / "people")
    (root / "mean/gender.txt").write_text("male")
    large, mean = read_people(Scans(subjects=root), "train", models, None)
    assert (large.name, mean.name) == ("large", "mean")
    np.testing.assert_allclose(mean.joints(), SIZES["male"] * body.joint_regressor @ body.template, atol=1e-5)


@pytest.mark.parametrize("millimetres", [False, True])
def test_rgbd_points_lie_on_the_scan_and_face_outwards(millimetres, avatar, tmp_path):
    folder = shutil.copytree(avatar, tmp_path / "mean")
    for path in (folder / "train/Take1/render/depth").iterdir() if millimetres else ():
        depth = np.array(Image.open(path))
        Image.fromarray(np.rint(1000 * depth * (depth < 10)).astype(np.uint16)).save(path.with_suffix(".png"))
        path.unlink()
    for (cloud, _, _), (scan, _, _) in zip(
        *(read(folder, OPEN_SMPLX, source=s) for s in ("rgbd", "scans")), strict=True
    ):
        squared, faces, _ = igl.point_mesh_squared_distance(cloud.vertices, scan.vertices, scan.faces)
        assert np.sqrt(squared.max()) < 1e-3
        assert np.median((cloud.normals * scan.normals[scan.faces[faces, 0]]).sum(1)) > 0.95
        assert np.median(np.abs(cloud.colors - scan.colors[scan.faces[faces, 0]])) < 0.02


def test_vertex_colours_and_textures_are_read(tmp_path, monkeypatch):
    ball = trimesh.creation.icosphere(2)
    ball.visual.vertex_colors = 255, 0, 51, 255
    ball.export(tmp_path / "painted.ply")
    image = Image.new("RGB", (4, 4), (255, 0, 51))
    ball.visual = trimesh.visual.TextureVisuals(np.full((len(ball.vertices), 2), 0.5), image=image)
    ball.export(tmp_path / "textured.obj")
    for name in ("painted.ply", "textured.obj"):
        np.testing.assert_allclose(read_scan(tmp_path / name).colors, np.tile([1, 0, 0.2], (162, 1)))
    started = []
    monkeypatch.setattr("PIL.EpsImagePlugin.Ghostscript", lambda *_, **__: started.append(True))
    image.save(next(tmp_path.glob("*.png")), "EPS")
    assert read_scan(tmp_path / "textured.obj").colors is None and not started
    (tmp_path / "material.mtl").unlink()
    assert read_scan(tmp_path / "textured.obj").colors is None


@given(st.integers(0, 11), st.booleans())
def test_inside_agrees_with_libigl_even_with_holes(body, colliding, row, holes):
    rng, vertices = np.random.default_rng(row), body.pose(colliding[row, None]).vertices[0].numpy()
    points = vertices[rng.integers(6890, size=300)] + rng.normal(0, 0.03, (300, 3))
    faces = body.faces[rng.random(len(body.faces)) > 0.01 * holes]
    wrong = encloses(vertices, faces, points) != (igl.winding_number(vertices, body.faces, points) > 0.5)
    assert wrong.sum() <= 2 * holes


def test_chamfer_agrees_with_libigl_and_ignores_buried_surface():
    rng, inner, outer = np.random.default_rng(0), trimesh.creation.icosphere(3, 0.2), trimesh.creation.box([0.5] * 3)
    one, other = (OuterSurface(mesh_geometry(mesh.vertices, mesh.faces), rng) for mesh in (inner, outer))
    exact = [
        np.sqrt(igl.point_mesh_squared_distance(surface.points, mesh.vertices, mesh.faces)[0]).mean()
        for surface, mesh in ((one, outer), (other, inner))
    ]
    assert surface_scores(one, other)[0] == pytest.approx(1000 * np.mean(exact), rel=0.01)
    both = trimesh.util.concatenate([inner, outer])
    assert surface_scores(OuterSurface(mesh_geometry(both.vertices, both.faces), rng), other) == pytest.approx(
        (0, 1), abs=0.02
    )
    assert inside_other_layer(both.vertices, both.faces, both.vertices, both.vertex_normals).sum() == len(
        inner.vertices
    )
