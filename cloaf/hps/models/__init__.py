"""The regressors' networks. Each layer keeps the attribute name that its tensors have in checkpoints."""
