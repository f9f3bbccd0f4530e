# The paper's architecture, with no anchors, at the size and schedule of the shipped COAP. It is for comparison only.
extends: coap
output: runs/coap_plain
model: {anchors: 0}
