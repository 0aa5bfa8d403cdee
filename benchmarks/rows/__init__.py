"""One file per row of the table, each defining ``ROW``."""
