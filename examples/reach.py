"""The idea of the CLOAF paper's figure 3: the size of a field's region decides how much of the body takes part."""

import numpy as np
import torch

import cloaf
from cloaf.flow import Obstacle, Reach, follow
from cloaf.io.images import write_image
from cloaf.render.figures import BLUE, GREEN, RED, portrait_with_objects

body = cloaf.load_body()
pose = torch.zeros(72)
pose.view(24, 3)[[16, 17], 2] = torch.tensor([-1.2, 1.2])  # The shoulders lower the arms.
target = np.array([0.3, 0.3, 0.4])
marker = (Obstacle.sphere(target, 0.025), RED)

rows = []
for inner_radius, outer_radius in ((0.1, 0.2), (0.22, 0.4)):
    field = Reach(body.joint_names.index("left_hand"), target, inner_radius, outer_radius)
    motion = follow(body, pose, field)
    start, *later = body.pose(motion.poses[[0, 10, 20, 60]]).vertices.numpy()
    panels = [portrait_with_objects(start, body.faces, BLUE, [marker], yaw=-0.5)]
    panels += [portrait_with_objects(mesh, body.faces, GREEN, [marker], yaw=-0.5) for mesh in later]
    rows.append(np.hstack(panels))
write_image("reach.png", np.vstack(rows))
