# The shipped base regressor: ImageNet weights, trained on renders with the supervised loss alone. See docs/assets.md.
version: 1
recipe: regressor
output: runs/base
model:
  architecture:
    kind: hmr
    backbone: tf_efficientnet_lite0
    image_size: 128
    mean: [0.5, 0.5, 0.5]
    std: [0.5, 0.5, 0.5]
    keypoint_stages: [2, 3]
    hidden: 512
    dropout: 0.0
    activation: true
  backbone_weights: timm
  # On a CPU the first stages and the depthwise filters take most of a step's time, so they stay as they are.
  freeze: [backbone.conv_stem, backbone.bn1, backbone.blocks.0, backbone.blocks.1, "*.conv_dw"]
data:
  train:
    renders:
      kind: rendered
      path: data/motion/train
      take_frames: 8
      stride: 3
      repeats: 3
      views: 2
      stills: true
      pose_noise: 0.1
  val: {kind: rendered, path: data/motion/val, stride: 2, seed: 1}
  augment: {gain: 0.2, scale: 0.1, rotation: 12, shift: 0.02}
loss:
  supervised: {distance: absolute, keypoints2d: 5, keypoints3d: 15, rotations: 10, shape: 0.05, camera: 1}
trainer:
  steps: 4000
  batch_size: 32
  learning_rate: 0.0015
  weight_decay: 0.02
  warmup_steps: 100
  clip_gradients: 5
  validate_every: 500
