# X-Avatar from scans, at the released sizes and schedule, after 5,000 steps on the bare body. A day on one GPU.
version: 1
recipe: xavatar
output: runs/xavatar_paper
family: smplx
data: {subjects: data/X_Humans/00016}
trainer: {steps: 50000, batch_size: 4, learning_rate: 0.001, decay: none, clip_gradients: 0.1, checkpoint_every: 1000}
