"""Numerical and bookkeeping tools that know no physics."""
