# EFT fine-tuned with the supervised loss alone, for as many steps as the rows that extend this file.
# The paper gives neither its schedule nor its weights; the optimiser and the supervised loss are SPIN's.
extends: table3_baseline
output: runs/table3_control
data:
  train:
    coco: {kind: coco-eft, path: data/coco/COCO2014-All-ver01.json, images: data/coco}
    unlabelled: {kind: 3dpw, path: data/3dpw, split: train, labels: none}
loss:
  supervised: {averaging: spin}
trainer: {steps: 10000, batch_size: 64, learning_rate: 0.00005, decay: none, checkpoint_every: 500}
