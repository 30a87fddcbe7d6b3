"""The formats of output: each stores the verdicts on a job's rows, and then completes the whole."""
