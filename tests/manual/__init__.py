"""The pages that are made by running bignet. `python -m tests.manual` writes them afresh."""
