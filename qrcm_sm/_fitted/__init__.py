"""Run the stages of a fit, and hold what every later question starts from."""
