"""What is asked of a fit: coefficients, tests, predictions and checks."""
