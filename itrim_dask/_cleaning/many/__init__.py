"""`clean` and `itrim fit` with a fit for each pixel (`--along`) or each group (`--by`)."""
