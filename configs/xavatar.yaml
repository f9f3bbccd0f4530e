# X-Avatar at the size of the shipped example, which trains on one CPU core. xavatar_paper.yaml has the paper's sizes.
version: 1
recipe: xavatar
output: runs/xavatar
body: open-smplx
data: {subjects: runs/scans/avatar/mean}
model:
  geometry: {width: 128, depth: 4, bands: 8}
  skinning: {width: 64, depth: 3, bands: 5}
  texture: {width: 64, depth: 3, bands: 7}
  output_scale: 30
  search_steps: 12
  tolerance: 0.0001
points: {body: 900, face: 80, features: 80, hand: 120, uniform: 50, cube: 0.8, loose_noise: 0.6}
loss: {normal: 0.1, color_from_epoch: 0, empty_beyond: 0.05, smooth: 0.1, body_weights: 1}
starts: near
pose_range: true
bare_steps: 3000
bare_points: 2048
trainer: {steps: 6000, batch_size: 1, learning_rate: 0.003, warmup_steps: 100, clip_gradients: 1, validate_every: 3000}
