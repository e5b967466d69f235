"""Bringing inputs to one reference frame and epoch."""
