# The default recipe: the base regressor, fine-tuned on renders and photos with the supervised loss, L_cloaf and L_coap.
extends: base
output: runs/finetune
model: {checkpoint: base, architecture: null, backbone_weights: null}
data:
  train:
    renders: {weight: 0.95}
    photos: {kind: coco, path: data/photos/person_keypoints.json, images: data/photos/images, weight: 0.05}
  test: {kind: rendered, path: data/motion/test, stride: 2, seed: 2}
loss:
  cloaf: {weight: 200, flow: neural}
  coap: {weight: 0.02}
trainer: {steps: 80, learning_rate: 0.0001, warmup_steps: 10, checkpoint_every: 20}
