"""The fit by marginal likelihood, which integrates each subject's effects out."""

from .comparison import information_criteria, likelihood_table
from .method import LikelihoodHooks, MarginalLikelihood, is_bounded

__all__ = [
    "LikelihoodHooks",
    "MarginalLikelihood",
    "information_criteria",
    "is_bounded",
    "likelihood_table",
]
