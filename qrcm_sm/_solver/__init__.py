"""From arrays to estimates. Nothing here knows of pandas or statsmodels."""
