# Table 3's row with an optimiser's result as the target. The paper's penalises cones; this is COAP's.
extends: table3_control
output: runs/table3_optimiser
loss:
  cloaf: {weight: 100, target: optimiser}
