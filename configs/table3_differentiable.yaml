# Table 3's "CLOAF (diff)": the recipe `eft` with L_cloaf alone, and gradients that pass through the flow.
# The paper's rates in this table are Col.Rate@100. The other trained rows extend this file, and change one thing each.
extends: eft
output: runs/table3_differentiable
data: {val: null}
loss:
  cloaf: {target: differentiable}
  coap: {weight: 0}
  drift: {weight: 0}
