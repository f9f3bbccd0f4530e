"""The idea of the CLOAF paper's figure 4: both hands head for a point, first freely and then with a box in the way."""

import numpy as np
import torch

import cloaf
from cloaf.flow import Obstacle, Reach, follow
from cloaf.io.images import write_image
from cloaf.render.figures import BLUE, GREEN, RED, portrait_with_objects

body = cloaf.load_body()
pose = torch.zeros(72)
pose.view(24, 3)[[16, 17], 2] = torch.tensor([-1.2, 1.2])  # The shoulders lower the arms.
target = np.array([0, 0.22, 0.35])
box = Obstacle.box(centre=(0, 0.0, 0.38), size=(1.0, 0.16, 0.5))
fields = [Reach(body.joint_names.index(f"{side}_hand"), target, 0.15, 0.3) for side in ("left", "right")]

free_motion = follow(body, pose, fields)
blocked_motion = follow(body, pose, fields, obstacles=[box])

start, free, blocked = body.pose(torch.stack([pose, free_motion.poses[-1], blocked_motion.poses[-1]])).vertices.numpy()
marker = (Obstacle.sphere(target, 0.025), RED)
panels = [
    portrait_with_objects(start, body.faces, BLUE, [marker], yaw=1.2),
    portrait_with_objects(free, body.faces, GREEN, [marker], yaw=1.2),
    portrait_with_objects(blocked, body.faces, GREEN, [marker, (box, BLUE)], yaw=1.2),
]
write_image("obstacle.png", np.hstack(panels))
