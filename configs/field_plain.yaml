# The paper's inputs, with no hint from the skeleton. It is for comparison only: it needs far more steps than these.
extends: field
output: runs/field_plain
model: {skeleton_hint: false}
trainer: {steps: 5000}
