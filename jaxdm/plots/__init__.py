"""Figures. Each function takes a result and an optional ``ax``."""
