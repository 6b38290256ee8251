"""Frames become clean columns, rows, groups and times."""
