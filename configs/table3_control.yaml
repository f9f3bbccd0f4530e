# EFT fine-tuned as in table 3's other rows, but with the supervised loss alone. The paper has no such row.
extends: table3_differentiable
output: runs/table3_control
loss:
  cloaf: {weight: 0}
