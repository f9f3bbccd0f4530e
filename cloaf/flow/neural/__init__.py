"""The flow as an ODE in torch: its fields, its contacts and its solver."""
