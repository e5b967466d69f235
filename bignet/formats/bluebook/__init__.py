"""The Bluebook files of the US National Geodetic Survey, by the rules of its program ADJUST."""
