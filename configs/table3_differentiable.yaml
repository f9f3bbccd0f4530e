# Table 3's "CLOAF (diff)": gradients pass through the flow.
extends: table3_control
output: runs/table3_differentiable
loss:
  cloaf: {weight: 100, flow: neural, target: differentiable}
