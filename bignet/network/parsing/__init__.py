"""From the cells of input rows to checked columns in the units of the tables."""
