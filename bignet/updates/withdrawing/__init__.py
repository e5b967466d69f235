"""Taking steps and decisions out of a result's history. `restating.py` is the overview."""
