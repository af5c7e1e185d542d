"""Moved to ``sensitivity``."""

from jaxdm.estimators.sensitivity import background_share

__all__ = ["background_share"]
