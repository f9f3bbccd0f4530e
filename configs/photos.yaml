# The shipped `photo`: `photo-plain`, fine-tuned on real photos through the neural ODE, with L_cloaf and L_coap.
extends: photo_plain
output: runs/photos
model: {checkpoint: photo-plain, architecture: null, backbone_weights: null, freeze: [backbone, refiner]}
data:
  train:
    lsp: {crops: 1}
    coco: {crops: 4}
    renders: {every: 2}
    # The shipped weights had these; docs/assets.md says how to make them.
    lsp_fits: {crops: 1, optional: true}
    coco_fits: {crops: 4, optional: true}
  projected: {count: 32, weight: 1}
loss:
  # With the 2D term this strong, the cheapest way out of a collision is in depth, where the photo has least to say.
  # The collision terms do not reach the shape, so it is held firmly, or it drifts to undo what they ask of the pose.
  supervised: {keypoints2d: 400, keypoints3d: 70, rotations: 20, shape: 5}
  cloaf: {weight: 1300, flow: neural}
  coap: {weight: 4}
trainer: {steps: 700, batch_size: 32, learning_rate: 0.0008, warmup_steps: 10, checkpoint_every: 100, validate_every: 350}
