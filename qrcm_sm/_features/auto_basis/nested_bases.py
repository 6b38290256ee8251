"""The sequence of bases that "auto" climbs. Each step has the functions of those below it."""

from __future__ import annotations

_TAILS = ["1", "log(u)", "log(1 - u)"]
_EFFECT_TAILS = ["log(2*v)", "log(2*(1 - v))"]

NESTED_BASES = {
    1: (
        ["1"],
        ["1", "qlogis(u)"],
        _TAILS,
        [*_TAILS, "u"],
        [*_TAILS, "u", "u^2", "u^3"],
        [*_TAILS, "u", "u^2", "u^3", "sqrt(u)", "sqrt(1 - u)"],
    ),
    # Level 2 has no constant, so all these are zero at the median. Only its first step is apart.
    2: (
        ["qnorm(v)"],
        _EFFECT_TAILS,
        [*_EFFECT_TAILS, "(v - 0.5)"],
        [*_EFFECT_TAILS, "(v - 0.5)", "(v - 0.5)^2", "(v - 0.5)^3"],
    ),
}
"""By level, the functions of each step."""

FIRST_TESTED = {1: 3, 2: 2}
"""The step to start from: the lowest whose new functions are tested."""
LEAST_VARYING = {1: 1, 2: 0}
"""The lowest step that describes a distribution."""
