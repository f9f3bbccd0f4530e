# Table 3's "CLOAF (no diff)": the flow gives a target, but no gradient.
extends: table3_control
output: runs/table3_detached
loss:
  cloaf: {weight: 100, flow: neural, target: detached}
