# HMR2.0, fine-tuned on the data and with the losses of `eft`, on one GPU of 16 GB. See docs/models.md.
#   cloaf train --config hmr2 --body SMPL_FOLDER
extends: eft
output: runs/hmr2
model:
  checkpoint: data/epoch=35-step=1000000.ckpt
  activation_checkpointing: true
hardware: {precision: bf16-mixed, compile: true}
# The optimiser's settings are HMR2.0's own. A checkpoint holds AdamW's state too, and so has 8 GB.
trainer: {batch_size: 32, learning_rate: 0.00001, weight_decay: 0.0001, checkpoint_every: 2000}
