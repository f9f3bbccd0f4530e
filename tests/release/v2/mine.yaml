extends: finetune
output: run
model: {checkpoint: null, architecture: {kind: custom, class_path: tests.hps.tiny.Tiny}, freeze: []}
data:
  train:
    renders: {path: null, takes: 2, take_frames: 2, repeats: 1, views: 1, size: 32}
    photos: {path: people.json, images: photos, weight: 1}
  val: null
  test: {path: null, takes: 1, take_frames: 4, size: 32}
hardware: {accelerator: cpu}
trainer: {steps: 2, batch_size: 2, learning_rate: 0.01, decay: none, log_every: 1}
