"""Likelihood fits with NumPyro."""
