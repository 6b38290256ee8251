"""Fitted distributions by row."""
