# `cloaf demo`: the default recipe, on renders of poses drawn from the shipped pose model.
extends: finetune
output: runs/demo
data:
  train:
    renders: {path: null, takes: 300, take_frames: 3, stride: 6, repeats: 1, seed: 3}
    photos: null
  val: null
  test: {path: null, takes: 150, take_frames: 4, stride: 1, seed: 4}
