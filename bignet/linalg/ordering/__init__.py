"""Elimination orders that keep a factor sparse. `dissection.py` is the overview."""
