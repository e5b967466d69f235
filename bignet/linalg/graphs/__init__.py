"""Connected parts and cycles of a graph."""
