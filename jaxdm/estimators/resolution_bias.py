"""Moved to ``applicability``."""

from jaxdm.estimators.applicability import resolution_bias

__all__ = ["resolution_bias"]
