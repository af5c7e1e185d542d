"""Detectors, their response, data sets and simulation."""
