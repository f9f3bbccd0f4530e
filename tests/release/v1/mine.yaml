version: 1
output: run
model: {architecture: {kind: custom, class_path: tests.hps.tiny.Tiny}}
data:
  train:
    renders: {kind: rendered, takes: 2, take_frames: 2, size: 32}
  test: {kind: rendered, takes: 1, take_frames: 2, size: 32, seed: 1}
loss: {cloaf: {weight: 10}}
hardware: {accelerator: cpu}
trainer: {steps: 2, batch_size: 2, learning_rate: 0.01, decay: none, log_every: 1}
