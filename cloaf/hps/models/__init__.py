"""The regressors' networks."""
