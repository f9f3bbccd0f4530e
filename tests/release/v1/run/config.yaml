version: 1
recipe: regressor
output: run
body: null
family: null
seed: 0
hardware:
  accelerator: cpu
  devices: 1
  nodes: 1
  precision: 32-true
  workers: 0
trainer:
  steps: 2
  batch_size: 2
  accumulate: 1
  learning_rate: 0.01
  weight_decay: 0.0
  warmup_steps: 0
  decay: none
  clip_gradients: null
  log_every: 1
  checkpoint_every: 200
  validate_every: 1000
model:
  checkpoint: null
  architecture:
    kind: custom
    class_path: tests.hps.tiny.Tiny
    arguments: {}
  backbone_weights: null
  freeze: []
  freeze_batchnorm: false
data:
  train:
    renders:
      weight: 1.0
      labels: all
      every: 1
      kind: rendered
      path: null
      takes: 2
      take_frames: 2
      stride: 1
      repeats: 1
      stills: false
      views: 1
      pose_noise: 0.0
      size: 32
      seed: 0
  val: null
  test:
    weight: 1.0
    labels: all
    every: 1
    kind: rendered
    path: null
    takes: 1
    take_frames: 2
    stride: 1
    repeats: 1
    stills: false
    views: 1
    pose_noise: 0.0
    size: 32
    seed: 1
  augment:
    flip: 0.5
    gain: 0.4
    scale: 0.25
    rotation: 30.0
    rotation_probability: 0.4
    shift: 0.0
loss:
  supervised:
    keypoints2d: 300.0
    keypoints3d: 300.0
    rotations: 60.0
    shape: 0.06
    camera: 60.0
    heatmaps: 1.0
    distance: squared
  cloaf:
    weight: 10.0
    target: differentiable
    field: direct
    field_weights: null
    restarts: 0
    optimiser_steps: 200
  coap:
    weight: 0.0
    weights: null
  prior:
    weight: 0.0
    weights: null
eval:
  protocol: body
  joint_regressor: null
  repair: sequence
  start: auto
  field: direct
  batch_size: 64
