"""Applying a campaign and other changes to a stored result."""
