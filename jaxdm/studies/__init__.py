"""Monte Carlo studies and comparisons of methods."""
