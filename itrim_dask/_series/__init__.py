"""A robust fit for each of many series: the pixels of a cube, or the groups of a table."""
