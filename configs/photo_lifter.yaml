# The shipped `photo-plain`: photo_plain.yaml's run, whose lifter then learns for longer, mostly from projected poses.
extends: photo_plain
output: runs/photo_lifter
model:
  checkpoint: runs/photo_plain/model.safetensors
  architecture: null
  backbone_weights: null
  freeze: [backbone, refiner]
data:
  train:
    lsp: {crops: 1}
    lsp_fits: {crops: 1}
    coco: {crops: 4}
    coco_fits: {crops: 4}
    renders: {every: 2}
  projected: {count: 256, weight: 3, labelled_share: 0.35}
trainer: {steps: 6000, batch_size: 16, learning_rate: 0.001, validate_every: 3000}
