# The shipped `photo-plain`: a refiner and a lifter on a frozen MoveNet, with no collision term. See docs/assets.md.
version: 1
recipe: regressor
output: runs/photo_plain
model:
  architecture: {kind: photo, full_frame: true, appearance_cues: 8}
  backbone_weights: movenet
  freeze: [backbone]
  cache_features: true
data:
  train:
    # LSP's pictures are cut from sports photos, which are taken from afar. The fits presume the same camera.
    lsp: {kind: coco, path: data/lsp/train.json, images: data/lsp/images, crops: 4, crop_focal_length: 3, weight: 0.35}
    lsp_fits:
      {kind: coco-eft, path: runs/fits/lsp.json, images: data/lsp/images, crops: 4, crop_focal_length: 3, weight: 0.29}
    coco: {kind: coco, path: data/coco/train.json, images: data/coco/images, crops: 8, weight: 0.04}
    coco_fits:
      {kind: coco-eft, path: runs/fits/coco.json, images: data/coco/images, crops: 8, crop_focal_length: 3, weight: 0.02}
    crowds: {kind: coco, path: data/coco/people.json, images: data/coco/images, crops: 3, weight: 0.16, optional: true}
    renders:
      kind: rendered
      path: data/motion/train
      takes: 1200
      take_frames: 4
      stride: 6
      stills: true
      pose_noise: 0.1
      crops: 1
      weight: 0.14
  projected: {path: data/motion/train, count: 144, weight: 2, labelled_share: 0.45}
  val: {kind: coco, path: data/lsp/val.json, images: data/lsp/images}
  test: {kind: coco, path: data/lsp/test.json, images: data/lsp/images}
  augment: {gain: 0.2, scale: 0.12, rotation: 25, rotation_probability: 0.6, shift: 0.02}
loss:
  supervised: {distance: absolute, keypoints2d: 24, keypoints3d: 15, rotations: 10, shape: 0.2, camera: 0, heatmaps: 2}
eval: {repair: independent, batch_size: 16}
trainer:
  steps: 6000
  batch_size: 32
  learning_rate: 0.0015
  weight_decay: 0.05
  warmup_steps: 100
  clip_gradients: 8
  checkpoint_every: 500
  validate_every: 1000
