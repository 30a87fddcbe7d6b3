# Rscript against_r.R FOLDER: for each CSV file and two shares of rows, the objectives of the default searches.
suppressMessages(library(robustbase))
attempt <- function(fit) {
  set.seed(1)
  tryCatch(suppressWarnings(fit), error = function(error) NULL)
}
report <- function(file, kind, h, objective) {
  if (length(objective) && is.finite(objective)) cat(file, kind, h, paste0(format(objective, digits = 14), "\n"), sep = "\t")
}
for (file in Sys.glob(file.path(commandArgs(trailingOnly = TRUE)[1], "*.csv"))) {
  values <- as.matrix(read.csv(file))
  x <- values[, -ncol(values), drop = FALSE]
  y <- values[, ncol(values)]
  for (alpha in c(0.5, 0.8)) {
    fit <- attempt(ltsReg(x, y, alpha = alpha, mcd = FALSE))
    if (!is.null(fit)) {
      report(file, "lts", fit$quan, sum(sort((y - cbind(1, x) %*% fit$raw.coefficients)^2)[1:fit$quan]))
    }
    fit <- attempt(covMcd(values, alpha = alpha))
    if (!is.null(fit) && is.null(fit$singularity)) {
      h <- fit$quan
      report(file, "mcd", h, attempt({
        kept <- order(mahalanobis(values, fit$raw.center, fit$raw.cov))[1:h]
        determinant(cov(values[kept, ]) * (h - 1) / h)$modulus[1]
      }))
    }
  }
}
