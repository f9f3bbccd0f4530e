"""The flow that carries a clean pose as near to a colliding one as the body allows."""
