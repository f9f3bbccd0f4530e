"""A script that fails unless the default `CollisionLoss` compiles into one graph, with its eager value and gradient."""

import torch

import cloaf
from tests.stand_ins import arms_down, noisy_poses

if __name__ == "__main__":
    loss = cloaf.CollisionLoss(cloaf.load_body())  # Its first call, which copies the tables, is the compiled one.
    poses = torch.cat([noisy_poses(5, seed=1), arms_down(0.3)[None]]).float().requires_grad_()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")(poses)
    eager = loss(poses)
    assert eager > 0.1
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=0)
    gradients = [torch.autograd.grad(value, poses) for value in (compiled, eager)]
    torch.testing.assert_close(*gradients, rtol=0.01, atol=0.01)
