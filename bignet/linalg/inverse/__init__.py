"""Parts of the inverse of a factored matrix."""
