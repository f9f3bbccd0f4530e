"""Body models: skinning, the point Jacobian and rotations."""
