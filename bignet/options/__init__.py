"""Every option, declared once. Flags, keywords and the TOML file come from here, so it imports nothing slow."""
