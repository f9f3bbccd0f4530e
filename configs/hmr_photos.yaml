# HMR, trained on real photos from a backbone that the Hugging Face hub supplies. See docs/models.md.
#   cloaf train --config hmr_photos --model.backbone_weights timm/resnet18.a1_in1k
version: 1
recipe: regressor
output: runs/hmr_photos
model:
  # With so few photos, the head needs heat maps to tell it where the keypoints are. These stages have strides 8 and 16.
  architecture: {kind: hmr, keypoint_stages: [2, 3], hidden: 512, dropout: 0.0, activation: true}
  backbone_weights: timm/resnet50.a1_in1k
data:
  train:
    lsp: {kind: coco, path: data/lsp/train.json, images: data/lsp/images, weight: 0.3}
    coco: {kind: coco, path: data/coco/train.json, images: data/coco/images, weight: 0.06}
    # The fits are the only 3D labels. docs/assets.md says how to make them.
    lsp_fits: {kind: coco-eft, path: runs/fits/lsp.json, images: data/lsp/images, weight: 0.6}
    coco_fits: {kind: coco-eft, path: runs/fits/coco.json, images: data/coco/images, weight: 0.04}
  val: {kind: coco, path: data/lsp/val.json, images: data/lsp/images}
  test: {kind: coco, path: data/lsp/test.json, images: data/lsp/images}
  augment: {gain: 0.2, scale: 0.12, rotation: 25, rotation_probability: 0.6, shift: 0.02}
loss:
  supervised: {distance: absolute, keypoints2d: 12, keypoints3d: 15, rotations: 10, shape: 0.2, camera: 1, heatmaps: 2}
eval: {repair: independent}
trainer:
  steps: 10000
  batch_size: 32
  learning_rate: 0.001
  weight_decay: 0.02
  warmup_steps: 50
  clip_gradients: 8
  checkpoint_every: 500
