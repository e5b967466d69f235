"""Starting coordinates for the stations that have none."""
