# Table 3's "CLOAF (no diff)": the flow gives a target, but no gradient.
extends: table3_differentiable
output: runs/table3_detached
loss:
  cloaf: {target: detached}
