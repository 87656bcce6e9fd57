"""A table's cells, and how they are read as numbers, categories or times."""
