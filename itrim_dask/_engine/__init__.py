"""The trimming engine: starts, rounds, thresholds and passes, for any loss."""
