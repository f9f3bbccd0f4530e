"""The viewer in a real browser. WebGL in software is slow, so the tests share one page and draw few pictures."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import cloaf
from cloaf.cli.main import main
from cloaf.export.page_findings import find_collisions
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from tests.browser import PHONE, chromium
from tests.reference import smplx_skinning
from tests.stand_ins import arms_down, leg_sweep

NAME = "<img src=x onerror=alert(1)>&amp;.npz"
WIDE = (760, 420)
NUM_FRAMES = 400
STRIDE_M = 0.3
LEGS_CROSS = slice(100, 103)
TWO_PEOPLE = 200
"""In this frame a second person stands in the first, and the repair has left them so."""
TOES_SINK = 300
LIFTED = 350
LIFT_M = 0.5


@pytest.fixture(scope="module")
def motion(body):
    """Someone who glides along the floor at 9 m/s, before and after a made-up repair. The last row is the other."""
    after = arms_down(0.7).repeat(NUM_FRAMES + 1, 1)
    before = after.clone()
    before[LEGS_CROSS] = leg_sweep(9)[3:6]
    frames = np.r_[:NUM_FRAMES, TWO_PEOPLE]
    trans_after = np.outer(frames, [STRIDE_M, 0, 0])
    trans_after[:, 1] = 0.05 - body.pose(after[:1]).vertices[0, :, 1].min().item()
    trans_after[-1, 0] += 0.6
    trans_before = trans_after.copy()
    trans_before[TOES_SINK, 1] -= 0.06
    trans_after[LIFTED, 1] += LIFT_M
    return SimpleNamespace(
        before=before, after=after, trans_before=trans_before, trans_after=trans_after, frames=frames
    )


@pytest.fixture(scope="module")
def browser(motion, tmp_path_factory):
    """A browser that shows that motion."""
    folder = tmp_path_factory.mktemp("viewer")
    common = {"frame_ids": motion.frames, "track_ids": np.r_[NUM_FRAMES * [0], 1], "up_axis": "y"}
    np.savez(folder / NAME, poses=motion.before, trans=motion.trans_before, **common)
    np.savez(folder / "after.npz", poses=motion.after, trans=motion.trans_after, **common)
    words = ["view", folder / NAME, "--after", folder / "after.npz", "-o", folder / "view.html"]
    with chromium(folder / "profile") as browser:
        assert main([*map(str, words), "--together", "--floor", "0"]) == 0
        browser.open(folder / "view.html", PHONE)
        browser.until("viewer")
        yield browser


@pytest.fixture
def page(browser):
    """The page at a phone's size, at its first frame, with nothing in focus. No test may cause an error."""
    browser.resize(PHONE)
    browser.value("document.activeElement.blur(); viewer.seek(0); viewer.resetView()")
    yield browser
    browser.assert_quiet_and_offline()


def settle(page):
    page.until("!viewer.isDrawPending")


def go_to(page, frame):
    page.value(f"viewer.seek({frame})")
    settle(page)


def frame_after(page, *keys, shift=False):
    page.press(*keys, shift=shift)
    return page.value("viewer.frame")


def panels(page):
    """Return what is drawn before and after, as two RGB images."""
    settle(page)
    pixels = page.screenshot()
    boxes = page.boxes(".view").round().astype(int)
    return [pixels[top + 1 : bottom - 1, left + 1 : right - 1] for left, top, right, bottom in boxes]


def is_red(pixels):
    return pixels[..., 0] > pixels[..., 1:].max(axis=-1) + 70


def is_body(pixels):
    """The mannequins are blue or green, and everything else is grey or red."""
    return pixels[..., 1:].max(axis=-1) > pixels[..., 0] + 30


def shows_whole_bodies(pixels):
    mask = is_body(pixels)
    return mask.sum() > 500 and mask.sum() == mask[1:-1, 1:-1].sum()


def camera(page):
    """Return the camera's yaw, its angle from above, its distance, and its target's offset (3,) from the people."""
    place = page.value("viewer.camera.orbitPosition()")
    pan = page.value("viewer.camera.target.clone().sub(framingOf(viewer.boxes()).centre).toArray()")
    return np.array([place["theta"], place["phi"], place["radius"], *pan])


def test_the_words_and_the_mesh_agree_with_smplx(page, body, motion):
    row = LEGS_CROSS.start + 1
    go_to(page, row)
    poses = torch.stack([motion.before[row], motion.after[row]])
    before, after = smplx_skinning(body)(poses)[0].numpy()
    moves_mm = 1000 * np.linalg.norm(after - before, axis=1)
    words = page.text("#move").split()
    assert [float(words[2]), float(words[5])] == pytest.approx([moves_mm.mean(), moves_mm.max()], abs=0.51)
    assert page.text("#before") == f"Before: collides, {cloaf.check(body, poses).inside[0]} vertices inside"
    assert page.text("#after") == "After: clean"
    assert page.text("#summary") == "5 of 400 frames collide before, and 1 after. The largest move is 500 mm."
    assert page.text("#title") == page.value("document.title") == NAME

    shown = page.value("Array.from(viewer.scenes[BEFORE].people.children[0].vertices.array)")
    assert np.ptp(np.reshape(shown, (-1, 3)) - before, axis=0).max() < 0.002
    red_before, red_after = (is_red(panel).sum() for panel in panels(page))
    assert red_before > 30 and red_after == 0


def test_keys_jump_to_the_worst_frame_of_each_collision_and_to_the_largest_move(page, body, motion):
    worst = LEGS_CROSS.start + int(cloaf.check(body, motion.before[LEGS_CROSS]).inside.argmax())
    assert [frame_after(page, key) for key in "nnnnpm"] == [worst, TWO_PEOPLE, TOES_SINK, worst, TOES_SINK, LIFTED]


def test_a_ring_surrounds_a_patch_of_a_few_pixels(page):
    go_to(page, TOES_SINK)
    rings = page.boxes("#before .ring")
    assert len(rings) and not len(page.boxes("#after .ring"))
    page.value("document.querySelectorAll('.ring').forEach((ring) => ring.remove())")
    top, bottom = page.boxes("#before .view")[0, 1::2].astype(int)
    ys, xs = np.nonzero(is_red(page.screenshot()[top:bottom]))
    points = np.stack([xs, ys + top], axis=1)[:, None]
    assert len(points) and ((points > rings[:, :2]) & (points < rings[:, 2:])).all(axis=2).any(axis=1).all()


def test_every_control_is_reached_and_worked_by_the_keyboard(page):
    page.value("byId('stage').focus()")
    reached = []
    for _ in range(7):
        page.press("Tab")
        reached.append(page.value("document.activeElement.id"))
    assert reached == ["slider", "play", "next-collision", "largest-move", "reset", "follow", "open-help"]
    page.press("Enter")
    assert "Orbit" in page.text("dialog[open]")
    page.press("Escape")
    page.until("!byId('help').open")
    page.press("Tab", "Tab", "Tab", shift=True)
    assert frame_after(page, " ") == LIFTED and page.text("#play") == "Play"
    page.press("Tab", "Tab", "Tab", shift=True)
    assert frame_after(page, "ArrowRight") == LIFTED + 1  # The slider has the focus, and takes no step of its own.


def test_the_arrows_still_step_after_a_click_on_play(page):
    page.click("#play")
    page.until("viewer.posedFrame > 0")
    frame = frame_after(page, "ArrowRight")
    assert page.text("#play") == "Play"
    assert frame_after(page, "ArrowLeft", shift=True) == (frame - 10) % NUM_FRAMES
    assert frame_after(page, "Home", "ArrowLeft") == NUM_FRAMES - 1


def test_keys_orbit_zoom_and_pan_and_a_step_keeps_the_view(page):
    home = camera(page)
    page.press("d", "w", "+")
    page.press("D", shift=True)
    steered = camera(page)
    assert steered[:3] == pytest.approx([home[0] + np.radians(10), home[1] - np.radians(10), home[2] / 1.2])
    assert np.linalg.norm(steered[3:]) > 0.05
    page.press("ArrowRight")
    settle(page)
    assert camera(page) == pytest.approx(steered, abs=1e-4)


def test_reset_brings_back_a_view_that_has_gone_blank(page):
    left, top, right, _ = page.boxes("#before .view")[0]
    page.drag((left + 5, top + 50), (right - 5, top + 50), button="right")
    page.value("document.activeElement.blur()")  # The focus has a blue outline.
    assert not is_body(panels(page)[0]).any()
    page.press("r")
    assert shows_whole_bodies(panels(page)[0])


def test_follow_goes_by_time_and_keeps_a_fast_body_in_view(page):
    def lag_after(seconds):
        return page.value(f"""{{
            viewer.resetView();
            const boxes = viewer.boxes().map((box) => box.clone().translate(new THREE.Vector3(0.1, 0, 0)));
            for (const seconds of {seconds}) viewer.camera.follow(boxes, seconds);
            viewer.camera.target.distanceTo(framingOf(boxes).centre);
        }}""")

    assert lag_after([0.2]) == pytest.approx(lag_after(8 * [0.025])) == pytest.approx(0.1 / np.e)
    page.press(" ")
    page.until("viewer.posedFrame > 10")
    page.press(" ")
    assert all(map(shows_whole_bodies, panels(page)))


def test_the_floor_and_the_body_both_show_from_below(page):
    page.value("viewer.camera.orbit(0, -1)")
    assert page.value("viewer.camera.position.y < viewer.motion.floor")
    pixels = panels(page)[0]
    assert shows_whole_bodies(pixels) and (pixels.max(axis=-1) < 250).mean() > 0.8


@pytest.mark.parametrize("size", [PHONE, WIDE])
def test_everything_fits_and_the_cursor_lines_up_with_a_single_mark(page, size):
    page.resize(size)
    left, top, right, bottom = page.boxes("#marks-after")[0]
    assert right - left > 0.75 * size[0]
    row = page.screenshot()[int(top + bottom) // 2]
    mark = np.flatnonzero(is_red(row)).mean() + 0.5
    go_to(page, TWO_PEOPLE)
    assert page.boxes("#cursor")[0, ::2].mean() == pytest.approx(mark, abs=1)
    assert all(map(shows_whole_bodies, panels(page)))

    boxes = page.boxes("h1, #summary, .label, .view, #frame, #move, #names span, #tracks, footer button, label, #hint")
    assert (boxes[:, :2] >= 0).all() and (boxes[:, 2:] <= size).all() and not page.scrolls_sideways()
    starts_before_end = (boxes[:, None, :2] + 0.5 < boxes[:, 2:]).all(axis=2)
    overlaps = starts_before_end & starts_before_end.T
    assert np.array_equal(overlaps, np.eye(len(boxes), dtype=bool))

    page.drag((left + 1, top), (mark, top - 100))
    assert page.value("viewer.frame") == pytest.approx(TWO_PEOPLE, abs=1)


def test_a_graze_with_no_vertex_inside_marks_the_triangles_that_cross(body, tmp_path):
    def collisions_at(distance):
        """Two people in the rest pose, side by side, whose fingers meet."""
        trans = [[0, 0, 0], [distance, 0.004, 0.004]]
        np.savez(tmp_path / "two.npz", poses=np.zeros((2, 72)), trans=trans, track_ids=[0, 1], frame_ids=[0, 0])
        scene = load_subject(tmp_path / "two.npz", Reading(), quiet=True).scene(together=True)
        return find_collisions(scene, [np.arange(2)])

    span = np.ptp(body.template[:, 0])
    results = (collisions_at(distance) for distance in span - 0.0005 * np.arange(1, 40))
    graze = next(result for result in results if result.collides[0])
    assert graze.num_inside[0] == 0
    first, second = np.unpackbits(graze.marked_bits, axis=1, count=len(body.template), bitorder="little").astype(bool)
    assert body.template[first, 0].min() > span / 2 - 0.03
    assert body.template[second, 0].max() < 0.03 - span / 2
