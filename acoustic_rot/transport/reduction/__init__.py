"""From a caller's problem to the rows, columns and entries that can carry mass."""
