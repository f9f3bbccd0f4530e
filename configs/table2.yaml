# The CLOAF paper's table 2: HMR2.0 on 3DPW's test split, as it is and repaired in sequence order.
#   cloaf eval --config table2 --body SMPL_FOLDER --checkpoint 'epoch=35-step=1000000.ckpt'
version: 1
recipe: regressor
output: runs/table2
model: {checkpoint: data/epoch=35-step=1000000.ckpt}
data:
  test: {kind: 3dpw, path: data/3dpw, split: test}
eval: {protocol: spin, repair: sequence}
hardware: {workers: 8}
