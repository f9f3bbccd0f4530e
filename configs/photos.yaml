# The shipped `photo`: `photo-plain`, fine-tuned on real photos through the neural ODE, with L_cloaf and L_coap.
extends: photo_plain
output: runs/photos
model: {checkpoint: photo-plain, architecture: null, backbone_weights: null, freeze: [backbone, refiner], dropout: false}
data:
  train:
    lsp: {crops: 1}
    coco: {crops: 4}
    crowds: {crops: 1}
    renders: {every: 2}
    # The shipped weights had these; docs/assets.md says how to make them.
    lsp_fits: {crops: 1, optional: true}
    coco_fits: {crops: 4, optional: true}
  projected: {count: 32, weight: 1, labelled_share: 0.9, pose_noise: 0.04}
loss:
  # With the 2D term this strong, the cheapest way out of a collision is in depth, where the photo has least to say.
  # The collision terms do not reach the shape, so it is held firmly, or it drifts to undo what they ask of the pose.
  supervised: {keypoints2d: 400, keypoints3d: 50, rotations: 7, shape: 2}
  gradient_share: 1
  cloaf: {weight: 200, flow: neural, margin: 0.018}
  coap: {weight: 0.05}
  drift: {weight: 22}
trainer: {steps: 900, batch_size: 32, learning_rate: 0.0004, warmup_steps: 10, checkpoint_every: 100, validate_every: 300}
