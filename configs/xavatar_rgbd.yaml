# The small X-Avatar as a signed distance field, from one RGB-D view of each frame.
version: 1
extends: xavatar
output: runs/xavatar_rgbd
data: {subjects: runs/scans/avatar/mean_clothed, source: rgbd}
model: {field: distance}
loss: {surface: 10, smooth: 0, body_weights: 0}
bare_steps: 1500
trainer: {steps: 3500, learning_rate: 0.002, validate_every: 500}
