"""A real wage panel, and seeded generators of simulated panels."""

from ._simulated import (
    chosen_training,
    simulated_biomarker,
    simulation1,
    simulation2,
    staggered_policy,
    trial_with_dropout,
)
from ._wages import wage_panel

__all__ = [
    "chosen_training",
    "simulated_biomarker",
    "simulation1",
    "simulation2",
    "staggered_policy",
    "trial_with_dropout",
    "wage_panel",
]
