"""Other libraries' factorisations."""
