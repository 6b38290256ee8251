"""A basis that is chosen from the data."""

from .nested_bases import LEAST_VARYING, NESTED_BASES

__all__ = ["LEAST_VARYING", "NESTED_BASES"]
