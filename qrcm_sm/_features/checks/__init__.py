"""Tests of a model's assumptions, most of them against simulated data."""

from .baseline import free_point

__all__ = ["free_point"]
