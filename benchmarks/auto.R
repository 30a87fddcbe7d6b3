# Rscript auto.R FILE ROWS COLUMNS: the coefficients of lmrob, a line for each table in a file of float64.
suppressMessages(library(robustbase))
arguments <- commandArgs(trailingOnly = TRUE)
size <- as.integer(arguments[2:3])
connection <- file(arguments[1], "rb")
set.seed(1)
while (length(values <- readBin(connection, "double", prod(size)))) {
  table <- matrix(values, size[1], byrow = TRUE)
  cat(coef(suppressWarnings(lmrob(table[, size[2]] ~ table[, -size[2]], cov = "none"))), "\n")
}
