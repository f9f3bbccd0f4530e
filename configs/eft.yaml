# The CLOAF paper's experiment: EFT fine-tuned with the supervised loss, L_cloaf and L_coap. See docs/tutorials/paper.md.
#   cloaf train --config eft --body SMPL_FOLDER
# The paper gives neither its schedule nor its weights. The optimiser's settings and the supervised loss are SPIN's.
version: 1
recipe: regressor
output: runs/eft
model:
  checkpoint: data/coco-all.pt
  # Otherwise 3DPW's unlabelled frames would adapt BatchNorm to the test set's look, which passes for a gain.
  freeze_batchnorm: true
  # EFT's head drops half of its units, and L_cloaf would correct poses that evaluation never sees.
  dropout: false
data:
  train:
    coco: {kind: coco-eft, path: data/coco/COCO2014-All-ver01.json, images: data/coco}
    unlabelled: {kind: 3dpw, path: data/3dpw, split: train, labels: none}
  val: {kind: 3dpw, path: data/3dpw, split: validation}
  test: {kind: 3dpw, path: data/3dpw, split: test}
loss:
  supervised: {averaging: spin}
  # These are the settings of the recipe `photos`. The share scales them to SPIN's loss.
  gradient_share: 1
  cloaf: {weight: 200, flow: neural, margin: 0.018}
  coap: {weight: 0.05}
  drift: {weight: 22}
eval: {protocol: spin, repair: sequence}
hardware: {workers: 8}
trainer: {steps: 10000, batch_size: 64, learning_rate: 0.00005, decay: none, checkpoint_every: 500}
