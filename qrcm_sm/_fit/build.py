"""Finish a new model: choose any open basis, and warn of what the data or the theory lack."""

from __future__ import annotations

from dataclasses import replace

from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._messages import listing, warn, warn_of
from .._spec.draft import Draft
from .._spec.find_relations import with_relations
from .._spec.setup import Setup
from .choose_basis import choose_bases


def build(draft: Draft) -> Setup:
    """Return the model that a call describes."""
    spec = draft.spec
    if reason := spec.why_not_forwards("A bias correction or a check"):
        warn(
            f"{listing(spec.dynamic)} comes from the response in other rows, and beside the "
            f"groups' effects that biases a short panel. {reason}",
            SpecificationWarning,
        )
    if any(wish.is_open for wish in draft.wishes):
        setup = choose_bases(draft)
    else:
        setup = Setup.of(*draft.finished(), draft.table)
    if setup.spec.aliased:
        prepared = replace(setup.prepared, spec=with_relations(setup.spec, setup.sample))
        setup = Setup.around(prepared, setup.sample, setup.table)
    warn_of(setup.warnings())
    return setup
