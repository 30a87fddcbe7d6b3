"""A fit for each group of the rows of a table."""
