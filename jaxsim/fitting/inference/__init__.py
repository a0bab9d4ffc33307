"""What follows from a fit: covariances, tests, predictions, effects and values."""
