"""From estimates to covariances, corrections, tests and predictions."""
