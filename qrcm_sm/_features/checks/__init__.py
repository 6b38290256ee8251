"""Tests of a model's assumptions, most of them against simulated data."""
