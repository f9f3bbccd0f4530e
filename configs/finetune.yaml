# The default recipe: the base regressor, fine-tuned on renders and photos with the supervised loss, L_cloaf and L_coap.
extends: base
output: runs/finetune
model: {checkpoint: base, architecture: null, backbone_weights: null, freeze_batchnorm: true}
data:
  train:
    renders: {weight: 0.95}
    photos: {kind: coco, path: data/photos/person_keypoints.json, images: data/photos/images, weight: 0.05}
  test: {kind: rendered, path: data/motion/test, stride: 2, seed: 2}
loss:
  # The run is short and few of its bodies collide, so they are pushed harder than in the recipe `photos`.
  gradient_share: 6
  cloaf: {weight: 200, flow: neural, margin: 0.018}
  coap: {weight: 0.05}
  drift: {weight: 19}
trainer: {steps: 150, learning_rate: 0.0001, warmup_steps: 10, checkpoint_every: 25}
