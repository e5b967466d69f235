"""Iterating to a fit, or saying why there is none."""
