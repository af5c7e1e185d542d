"""Moved to ``report``."""

from jaxdm.estimators.report import analyze

__all__ = ["analyze"]
