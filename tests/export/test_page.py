import io

import numpy as np
from PIL import Image

from tests.browser import CHROMIUM, opened
from tests.skips import skip_without
from tests.stand_ins import leg_sweep

NAME = "<img src=x onerror=alert(1)>&amp;.npz"


def red_pixels(page):
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)[60:-80]
    return [int((half[..., 0] > half[..., 1:].max(2) + 70).sum()) for half in np.array_split(pixels, 2, 1)]


def test_the_page_plays_offline_and_keeps_names_as_text(body, run, tmp_path):
    if CHROMIUM is None:
        skip_without("Chromium is not installed")
    poses, trans = leg_sweep(9).repeat(2, 1), np.repeat([[0.0, 1.3, 0], [2, 1.3, 0]], 9, 0)
    np.savez(tmp_path / NAME, poses=poses, trans=trans, track_ids=np.repeat([0, 1], 9), up_axis="y")
    assert run("view", tmp_path / NAME, "-o", tmp_path / "view.html", "--together", "--floor", 0)[0] == 0
    with opened(tmp_path / "view.html", tmp_path / "profile") as page:
        assert page.value("byId('title').textContent") == NAME and red_pixels(page) == [0, 0]
        page.value("byId('scrub').value = 4; byId('scrub').oninput()")
        page.until("document.body.dataset.drawn == 4")
        before, after = red_pixels(page)
        assert before > 100 and after == 0 and "collides" in page.value("byId('before').textContent")
        page.value("unpack().then((facts) => skin(facts.bodies[0], 13, 0, (window.seen = new Float32Array(20670))))")
        page.until("window.seen !== undefined")
        shown = np.reshape(page.value("Array.from(seen)"), (-1, 3)) - body.pose(poses[13:14]).vertices[0].numpy()
        assert np.ptp(shown, axis=0).max() < 0.002
        page.value("byId('play').click()")
        page.until("document.body.dataset.drawn != 4")
        assert not page.problems and all(url.startswith(("file:", "data:")) for url in page.requests)
