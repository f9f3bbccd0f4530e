# Pose-NDF at the size of the shipped weights. For all of AMASS, drop `model` and `limbs_apart`, and train for longer.
version: 1
recipe: prior
output: runs/prior
data: {train: data/motion/train, val: data/motion/val}
model: {encoder_width: 32, features: 12, hidden: [256, 256, 128, 64]}
limbs_apart: true
neighbours: 4000
trainer: {steps: 3000, batch_size: 256, learning_rate: 0.002, warmup_steps: 50, clip_gradients: 1, checkpoint_every: 500}
