"""The shipped X-Avatar, and three of HIPNet's subjects, in one pose."""

import numpy as np
import torch

import cloaf
from cloaf.io.images import write_image
from cloaf.occupancy import HipNet, extract_mesh, pretrained
from cloaf.render.figures import caption, portrait

body = cloaf.load_body("open-smplx")
pose = torch.zeros(55, 3)
rotvecs = {
    "left_hip": (-0.7, 0, 0),
    "left_knee": (1.0, 0, 0),
    "left_shoulder": (0, 0, -1.0),
    "right_shoulder": (0, 0, 0.3),
    "left_elbow": (0, -1.2, 0),
    "right_elbow": (0, 0, -1.4),
    "jaw": (0.15, 0, 0),
}
for joint, rotvec in rotvecs.items():
    pose[body.joint_names.index(joint)] = torch.tensor(rotvec)
pose[25:37, 2] = -0.9  # The left hand's four fingers make a fist.

hipnet = pretrained("hipnet", body)
assert isinstance(hipnet, HipNet)
models = {
    "X-Avatar": pretrained("xavatar", body),
    "HIPNet: mean": hipnet,
    "clothed": hipnet.as_subject("mean_clothed"),
    "sampled": hipnet.sample_subject(seed=1),
}
# All the panels are framed alike, with some room for clothes.
framing = 1.05 * body.pose(pose.view(1, -1)).vertices[0].numpy()
panels = []
for name, model in models.items():
    mesh = extract_mesh(model, pose.flatten())
    panels.append(caption(portrait(*mesh, yaw=0.35, framing=framing, size=(280, 440)), name))
write_image("learned.png", np.hstack(panels))
