# The shipped prior: prior.yaml, with the fits to the training photos and with estimators' mistakes. See docs/assets.md.
extends: prior
output: runs/prior_photos
fits: [runs/fits/lsp.json, runs/fits/coco.json]
collars: 0.3
model: {moments: true}
mistakes: 0.25
collisions: 800
neighbours: 8000
trainer: {steps: 6000}
