# COAP at the size of the shipped weights, which trains on one CPU core. coap_paper.yaml has the released sizes.
version: 1
recipe: coap
output: runs/coap
data: {train: data/motion/train, val: data/motion/val, shape_spread: 1.2, pose_noise: 0.2}
model:
  cloud_points: 32
  encoder_width: 16
  code: 16
  width: 80
  query_depth: 2
  decoder_depth: 3
  input_scale: 8
  output_scale: 2
  anchors: 192
points: 48
loss: cross-entropy
trainer: {steps: 6000, batch_size: 4, learning_rate: 0.004, warmup_steps: 100, clip_gradients: 1, checkpoint_every: 500, validate_every: 1000}
