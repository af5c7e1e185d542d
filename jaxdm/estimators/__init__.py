"""Estimators that assume nothing about the halo."""
