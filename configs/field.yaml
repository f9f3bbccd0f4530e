# The learned velocity field. For your own body: cloaf train --config field --body SMPL_FOLDER --data.train AMASS_FOLDER
version: 1
recipe: field
output: runs/field
data: {train: data/motion/train}
points: 300
trainer: {steps: 2500, batch_size: 6, learning_rate: 0.003, warmup_steps: 50, clip_gradients: 1, checkpoint_every: 500}
