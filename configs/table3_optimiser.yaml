# Table 3's row with an optimiser's result as the target. The paper's penalises cones; this is COAP's.
extends: table3_differentiable
output: runs/table3_optimiser
loss:
  cloaf: {target: optimiser}
