"""Fit, flag, write and resume."""
