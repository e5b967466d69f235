"""A result in the layout of DynAdjust's output files."""
