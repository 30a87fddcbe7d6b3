"""What is fitted together: all rows, each group of rows, or each pixel of a cube."""
