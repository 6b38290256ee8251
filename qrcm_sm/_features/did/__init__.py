"""Difference in differences, for a policy that subjects adopt at different times and keep."""

from .adoption import Adoption
from .advice import StaggeredAdvice
from .hooks import PolicyHooks
from .policy import Policy, usual_cov_type
from .report import att, policy_summary
from .terms import DEFAULT_BASIS, with_policy

__all__ = [
    "DEFAULT_BASIS",
    "Adoption",
    "Policy",
    "PolicyHooks",
    "StaggeredAdvice",
    "att",
    "policy_summary",
    "usual_cov_type",
    "with_policy",
]
