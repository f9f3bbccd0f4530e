# The same with only the lowest Fourier frequency, so that the field varies slowly over space. It is for comparison only.
extends: field_plain
output: runs/field_smooth
model: {frequencies: 1}
