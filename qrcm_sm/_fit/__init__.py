"""The stages of fit, which end in one frozen record."""
