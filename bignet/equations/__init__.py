"""The problem, its unknowns, and its observations as whitened rows."""
