"""The shipped X-Avatar, and three of HIPNet's subjects, in one pose."""

import numpy as np
import torch

import cloaf
from cloaf.io.images import write_image
from cloaf.occupancy import HipNet, extract_mesh, pretrained
from cloaf.render.figures import caption, portrait

body, pose = cloaf.load_body("open-smplx"), torch.zeros(55, 3)
pose[[1, 4, 16, 17, 18, 19, 22], [0, 0, 2, 2, 1, 2, 0]] = torch.tensor([-0.7, 1.0, -1.0, 0.3, -1.2, -1.4, 0.15])
pose[25:37, 2] = -0.9  # the left hand is a fist

hipnet = pretrained("hipnet", body)
assert isinstance(hipnet, HipNet)
models = {
    "X-Avatar": pretrained("xavatar", body),
    "HIPNet: mean": hipnet,
    "clothed": hipnet.as_subject("mean_clothed"),
    "sampled": hipnet.sample_subject(seed=1),
}
frame = body.pose(pose.view(1, -1)).vertices[0].numpy() * 1.05
panels = [
    caption(portrait(*extract_mesh(model, pose.flatten()), yaw=0.35, framing=frame, size=(280, 440)), name)
    for name, model in models.items()
]
write_image("learned.png", np.hstack(panels))
