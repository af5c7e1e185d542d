"""Moved to ``mass``."""

from jaxdm.estimators.mass import METHODS

__all__ = ["METHODS"]
