# HIPNet at the paper's sizes and rate. The paper trained for 50 epochs: three days on four GPUs.
version: 1
recipe: hipnet
output: runs/hipnet_paper
data: {subjects: data/X_Humans}
trainer: {steps: 1000000, batch_size: 1, learning_rate: 0.0001, decay: none, checkpoint_every: 5000, validate_every: 5000}
