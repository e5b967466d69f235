"""The complete record of a result, to print and file."""
