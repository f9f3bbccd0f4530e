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
  weight_decay: 0.02
  warmup_steps: 10
  decay: none
  clip_gradients: 5.0
  log_every: 1
  checkpoint_every: 20
  validate_every: 500
model:
  checkpoint: null
  architecture:
    kind: custom
    class_path: tests.hps.tiny.Tiny
    arguments: {}
  backbone_weights: null
  freeze: []
  freeze_batchnorm: false
  camera: null
  cache_features: false
data:
  train:
    renders:
      weight: 0.95
      labels: all
      every: 1
      crops: null
      kind: rendered
      path: null
      takes: 2
      take_frames: 2
      stride: 3
      repeats: 1
      stills: true
      views: 1
      pose_noise: 0.1
      size: 32
      seed: 0
    photos:
      weight: 1.0
      labels: all
      every: 1
      crops: null
      kind: coco
      path: people.json
      images: photos
      optional: false
  val: null
  test:
    weight: 1.0
    labels: all
    every: 1
    crops: null
    kind: rendered
    path: null
    takes: 1
    take_frames: 4
    stride: 2
    repeats: 1
    stills: false
    views: 1
    pose_noise: 0.0
    size: 32
    seed: 2
  augment:
    flip: 0.5
    gain: 0.2
    scale: 0.1
    rotation: 12.0
    rotation_probability: 0.4
    shift: 0.02
  projected: null
loss:
  supervised:
    keypoints2d: 5.0
    keypoints3d: 15.0
    rotations: 10.0
    shape: 0.05
    camera: 1.0
    heatmaps: 1.0
    distance: absolute
    averaging: coco
    detections: 5.0
  cloaf:
    weight: 200.0
    flow: neural
    target: differentiable
    supervise_after: false
    field: direct
    field_weights: null
    margin: 0.0
    adjoint: false
    max_gain: 3.0
    restarts: 0
    optimiser_steps: 200
  coap:
    weight: 0.02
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
  smooth: 0.0
  batch_size: 64
