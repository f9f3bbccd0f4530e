# BEDLAM-CLIFF, fine-tuned on BEDLAM with the losses of `eft`. See docs/models.md.
#   cloaf train --config bedlam_cliff --body MODELS_FOLDER
# That folder holds SMPL-X, and for 3DPW's truth also SMPL, smplx2smpl.pkl and J_regressor_h36m.npy.
extends: eft
output: runs/bedlam_cliff
family: smplx
model: {checkpoint: data/bedlam_cliff.ckpt}
data:
  train:
    coco: null
    bedlam: {kind: bedlam, path: data/bedlam/all_npz_12_training, images: data/bedlam/images}
  # Its authors neither flip nor rotate.
  augment: {flip: 0, rotation: 0}
loss:
  # BEDLAM labels poses and not 3D keypoints, so SPIN's averaging would leave it with no 3D keypoint term.
  supervised: {averaging: coco}
