"""Moved to ``speed_distribution``."""

from jaxdm.estimators.speed_distribution import widening_bins

__all__ = ["widening_bins"]
