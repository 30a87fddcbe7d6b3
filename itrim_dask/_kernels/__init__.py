"""Losses, statistics and the sketch: pure functions of arrays."""
