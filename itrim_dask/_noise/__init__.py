"""Laws of noise learned from a sample, and the judging of cells by them. See docs/cleaning.md."""
