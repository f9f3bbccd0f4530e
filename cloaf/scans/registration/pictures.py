"""A picture of a registration, by which to judge it at a glance."""

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.body.surfaces import Geometry
from cloaf.render.figures import BLUE, GREEN, RED, Image, caption, portrait
from cloaf.scans.registration.scan_term import ScanSurface
from cloaf.scans.registration.views import drawable, to_y_up

SIZE = (260, 420)
GREY = np.array([215.0, 215, 215])
SCAN_OPACITY = 0.4
OUTSIDE_M = 0.01


def draw_fit(scan: Geometry, body: Body, vertices: NDArray, root: NDArray, up: str) -> Image:
    """Return a scan from the front, and then the body within it from the front, from its left and from behind.

    The body has `vertices` (V, 3) in metres and the axis-angle `root` (3,). Its left half is green and its right half
    blue, and it is red where it is over a centimetre outside the scan.
    """
    is_outside = ScanSurface(scan).signed_distances(vertices) > OUTSIDE_M
    colors = np.where(body.template[:, :1] > 0, GREEN, BLUE)
    colors[is_outside] = RED

    upright = to_y_up(up)
    x, _, z = upright @ Rotation.from_rotvec(root).apply([0, 0, 1])
    heading = np.arctan2(x, z)
    mesh = drawable(scan)
    scan_points = mesh.vertices @ upright.T
    body_points = vertices @ upright.T

    panels: list[Image] = []
    for yaw in heading + np.array([0, np.pi / 2, np.pi]):
        of_scan = portrait(scan_points, mesh.faces, GREY, yaw=yaw, size=SIZE)
        of_body = portrait(body_points, body.faces, colors, yaw=yaw, size=SIZE, framing=scan_points)
        if not panels:
            panels.append(caption(of_scan.copy(), f"{is_outside.mean():.1%} of vertices outside"))
        panels.append(np.asarray(cv2.addWeighted(of_scan, SCAN_OPACITY, of_body, 1 - SCAN_OPACITY, 0), np.uint8))
    return np.hstack(panels)
