"""Earlier work that joins an adjustment."""
