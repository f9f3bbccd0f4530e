# COAP at the released sizes and with the paper's schedule. Needs a GPU.
version: 1
recipe: coap
output: runs/coap_paper
data: {train: data/amass, every: 5}
trainer: {steps: 300000, batch_size: 10, learning_rate: 0.0001, decay: none, checkpoint_every: 5000}
