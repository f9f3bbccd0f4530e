# CLIFF, fine-tuned on the data and with the losses of `eft`. See docs/models.md.
#   cloaf train --config cliff --body SMPL_FOLDER
# For the one on ResNet-50, add `--model.checkpoint data/res50-PA45.7_MJE72.0_MVE85.3_3dpw.pt`.
extends: eft
output: runs/cliff
model: {checkpoint: data/hr48-PA43.0_MJE69.0_MVE81.2_3dpw.pt}
