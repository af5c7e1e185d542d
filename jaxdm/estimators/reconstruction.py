"""Moved to ``coupling``."""

from jaxdm.estimators.coupling import reconstruct

__all__ = ["reconstruct"]
