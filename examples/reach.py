"""The idea of the CLOAF paper's figure 3: the size of a field's region decides how much of the body takes part."""

import numpy as np
import torch

import cloaf
from cloaf.flow import Obstacle, Reach, follow
from cloaf.io.images import write_image
from cloaf.render.figures import BLUE, GREEN, RED, portrait_with_objects

body, pose = cloaf.load_body(), torch.zeros(72)
pose[16 * 3 + 2], pose[17 * 3 + 2] = -1.2, 1.2  # arms down
target = np.array([0.3, 0.3, 0.4])
dot = [(Obstacle.sphere(target, 0.025), RED)]

rows = []
for inner, outer in ((0.1, 0.2), (0.22, 0.4)):
    motion = follow(body, pose, Reach(body.joint_names.index("left_hand"), target, inner, outer))
    meshes = body.pose(motion.poses[[0, 10, 20, 60]]).vertices.numpy()
    rows.append(
        np.hstack(
            [
                portrait_with_objects(mesh, body.faces, GREEN if k else BLUE, dot, yaw=-0.5)
                for k, mesh in enumerate(meshes)
            ]
        )
    )
write_image("reach.png", np.vstack(rows))
