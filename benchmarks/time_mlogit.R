# Time two fits of the travel-mode probit by mlogit, from the data frame to standard errors.
# Usage: Rscript time_mlogit.R CSV_FILE N_DRAWS

suppressMessages(library(mlogit))

arguments <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(arguments[1])
frame$chosen <- frame$chosen == 1
# mlogit takes differences from the first level, and fixes the variance of the second's.
frame$mode <- factor(frame$mode, levels = c("air", "train", "bus", "car"))
n_draws <- as.integer(arguments[2])

fit_once <- function() {
  seconds <- system.time({
    indexed <- dfidx::dfidx(frame, idx = c("individual", "mode"))
    model <- mlogit(chosen ~ gcost + wait | income, indexed, probit = TRUE, R = n_draws)
    errors <- sqrt(diag(vcov(model)))
  })[["elapsed"]]
  # Codes 1 and 2 are a small gradient and a settled value; 3 and 4 are failures.
  converged <- model$est.stat$code %in% 1:2 && all(is.finite(errors))
  list(seconds = seconds, converged = converged, llf = as.numeric(logLik(model)))
}

fits <- list(fit_once(), fit_once())
writeLines(jsonlite::toJSON(list(fits = fits), auto_unbox = TRUE, digits = NA))
