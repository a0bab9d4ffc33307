# Record mvtnorm's GHK log-probabilities on small problems, for tests that run without R.
# Usage: Rscript benchmarks/record_lpmvnorm.R > tests/simulators/ghk_mvtnorm.json

suppressMessages(library(mvtnorm))

set.seed(1)
n_draws <- 6

# Inputs are rounded before use, so that a few digits in the file give them exactly.
record <- function(name, kinds) {
  n_dims <- length(kinds)
  factor <- matrix(round(rnorm(n_dims^2, sd = 0.4), 2), n_dims)
  factor[upper.tri(factor)] <- 0
  diag(factor) <- round(runif(n_dims, 0.6, 1.5), 2)
  inside <- drop(factor %*% rnorm(n_dims))
  lower <- round(inside - runif(n_dims, 0.2, 1.5), 2)
  upper <- round(inside + runif(n_dims, 0.2, 1.5), 2)
  lower[kinds %in% c("below", "free")] <- -Inf
  upper[kinds %in% c("above", "free")] <- Inf
  uniforms <- matrix(sample(999, n_draws * n_dims, replace = TRUE) / 1000, n_draws)

  # mvtnorm takes a draw in each column, and leaves out the last dimension's uniform.
  log_probability <- lpmvnorm(
    lower, upper,
    chol = ltMatrices(factor[lower.tri(factor, diag = TRUE)], diag = TRUE, byrow = FALSE),
    w = t(uniforms[, -n_dims, drop = FALSE]), M = n_draws, fast = FALSE
  )
  problem <- list(
    name = jsonlite::unbox(paste0(name, "-", n_dims)),
    lower = lower, upper = upper, chol = factor, uniforms = uniforms,
    log_probability = jsonlite::unbox(log_probability)
  )
  # JSON has no infinity: these become the strings "Inf" and "-Inf".
  jsonlite::toJSON(problem, digits = NA, na = "string")
}

problems <- character()
for (n_dims in c(1, 2, 3, 5, 10)) {
  for (kind in c("below", "above", "between")) {
    problems <- c(problems, record(kind, rep(kind, n_dims)))
  }
  problems <- c(problems, record("mixed", rep_len(c("free", "above", "between", "below"), n_dims)))
}
problems <- c(problems, record("free", rep("free", 3)))
problems <- c(problems, record("last-free", c("between", "above", "free")))

origin <- paste0("lpmvnorm of mvtnorm ", packageVersion("mvtnorm"), ", by record_lpmvnorm.R")
cat('{"source":"', origin, '","problems":[\n', paste(problems, collapse = ",\n"), "\n]}\n", sep = "")
