"""The idea of the CLOAF paper's figure 4: both hands head for a point, first freely and then with a box in the way."""

import numpy as np
import torch

import cloaf
from cloaf.flow import Obstacle, Reach, follow
from cloaf.io.images import write_image
from cloaf.render.figures import BLUE, GREEN, RED, portrait_with_objects

body, pose = cloaf.load_body(), torch.zeros(72)
pose[16 * 3 + 2], pose[17 * 3 + 2] = -1.2, 1.2  # arms down
target, box = np.array([0, 0.22, 0.35]), Obstacle.box(centre=(0, 0.0, 0.38), size=(1.0, 0.16, 0.5))
fields = [Reach(body.joint_names.index(f"{side}_hand"), target, 0.15, 0.3) for side in ("left", "right")]

free, blocked = follow(body, pose, fields), follow(body, pose, fields, obstacles=[box])
meshes = body.pose(torch.stack([pose, free.poses[-1], blocked.poses[-1]])).vertices.numpy()
dot = [(Obstacle.sphere(target, 0.025), RED)]
views = zip(meshes, (BLUE, GREEN, GREEN), (dot, dot, [*dot, (box, BLUE)]), strict=True)
write_image(
    "obstacle.png",
    np.hstack([portrait_with_objects(mesh, body.faces, color, things, yaw=1.2) for mesh, color, things in views]),
)
