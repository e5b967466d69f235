"""A job from start to finish. `job.py` is the overview."""
