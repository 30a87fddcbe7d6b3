"""Trimming with few passes, on a band of rows near the threshold. Begin with `streaming`."""
