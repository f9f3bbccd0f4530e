# HIPNet at the size of the shipped example, which trains on one CPU core. hipnet_paper.yaml has the paper's sizes.
version: 1
recipe: hipnet
output: runs/hipnet
data: {subjects: runs/scans/people}
model: {width: 32, depth: 4, subject_code: 16, pose_code: 16, input_scale: 4}
surface_points: 160
free_points: 80
loss: {normal: 0.03, eikonal: 0.03, empty: 2, solid: 2}
pose_dropout: 0.3
trainer: {steps: 6000, batch_size: 6, learning_rate: 0.003, warmup_steps: 100, clip_gradients: 1, validate_every: 2000}
