"""The steps between reading a network and adjusting it, and the uncertainty that is added for publishing."""
