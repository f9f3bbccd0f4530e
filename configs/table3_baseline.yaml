# Table 3's first two rows: EFT as released, and with the repair. The paper's rates there are Col.Rate@100.
# Evaluate it; there is nothing to train.
#   cloaf eval --config table3_baseline --body SMPL_FOLDER --checkpoint coco-all.pt
extends: table2
output: runs/table3_baseline
model: {checkpoint: data/coco-all.pt}
