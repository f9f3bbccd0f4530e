# CameraHMR's regressor, fine-tuned as `hmr2` fine-tunes HMR2.0. See docs/models.md.
#   cloaf train --config camerahmr --body SMPL_FOLDER
extends: hmr2
output: runs/camerahmr
model: {checkpoint: data/camerahmr_checkpoint_cleaned.ckpt}
data:
  # Its authors neither flip nor rotate.
  augment: {flip: 0, rotation: 0}
