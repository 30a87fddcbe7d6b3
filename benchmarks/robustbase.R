# Rscript robustbase.R PROBLEM FILE ROWS ALPHA: prints the seconds of the fit, then its estimate.
# FILE holds doubles column by column, the target last.
suppressMessages(library(robustbase))
arguments <- commandArgs(trailingOnly = TRUE)
values <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), nrow = as.integer(arguments[3]))
alpha <- as.numeric(arguments[4])
set.seed(1)
if (arguments[1] == "regression") {
  x <- values[, -ncol(values)]
  y <- values[, ncol(values)]
  # mcd = FALSE skips the robust distances of the features, which the fit does not need.
  seconds <- system.time(estimate <- coef(ltsReg(x, y, alpha = alpha, mcd = FALSE))[-1])
} else {
  seconds <- system.time(estimate <- covMcd(values, alpha = alpha)$center)
}
cat(seconds[["elapsed"]], format(estimate, digits = 17), "\n")
