# COAP at the size of the shipped weights, which trains on one CPU core. coap_paper.yaml has the released sizes.
version: 1
recipe: coap
output: runs/coap
data: {train: data/motion/train, val: data/motion/val, shape_spread: 1.2, pose_noise: 0.2}
model:
  cloud_points: 64
  encoder_width: 32
  code: 32
  width: 112
  query_depth: 4
  decoder_depth: 3
  input_scale: 8
  output_scale: 8
points: 32
loss: cross-entropy
trainer: {steps: 6000, batch_size: 4, learning_rate: 0.003, warmup_steps: 100, clip_gradients: 1, checkpoint_every: 500}
