"""Difference in differences, for a policy that subjects adopt at different times and keep.

Trends come from untreated rows alone, as in Borusyak, Jaravel and Spiess (2024).
docs/algorithm.md describes the models.
"""

from qrcm_sm._output.storage.records import SavedRecord

from .adoption import Adoption
from .advice import StaggeredAdvice
from .controls import control_notes
from .curves import Curves
from .effects import Question
from .hooks import PolicyHooks
from .leads import Leads
from .models import DEFAULT_BASIS, with_policy
from .policy import Policy, usual_cov_type
from .population import PopulationSummary
from .report import answered_for, att, policy_overview, policy_summary, pretrends, reports_own_fit
from .screens import PolicyScreens

__all__ = [
    "DEFAULT_BASIS",
    "SAVED_RECORDS",
    "Adoption",
    "Policy",
    "PolicyHooks",
    "Question",
    "StaggeredAdvice",
    "answered_for",
    "att",
    "control_notes",
    "policy_overview",
    "policy_summary",
    "pretrends",
    "reports_own_fit",
    "usual_cov_type",
    "with_policy",
]

SAVED_RECORDS = (
    SavedRecord(
        "policy", Policy, "name anticipation blocks dates starts periods effects slope_columns"
    ),
    SavedRecord("curves", Curves, "values cov"),
    SavedRecord("leads", Leads, "events curves tests converged"),
    SavedRecord("population_summary", PopulationSummary, "effects leads doubt"),
    SavedRecord("policy_screens", PolicyScreens, "uneven composition scale_matters"),
)
