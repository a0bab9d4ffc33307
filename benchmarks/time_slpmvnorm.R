# Time mvtnorm's GHK value and gradient on the problems that probit.py has written to a folder.
# Usage: Rscript time_slpmvnorm.R FOLDER N_PROBLEMS N_DRAWS N_DIMS N_REPEATS
#
# Arrays travel as bare doubles. NumPy's last axis is R's first, so the problem is the column here.

suppressMessages(library(mvtnorm))

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
n_problems <- as.integer(arguments[2])
n_draws <- as.integer(arguments[3])
n_dims <- as.integer(arguments[4])
n_repeats <- as.integer(arguments[5])

read_matrix <- function(name, n_rows, n_columns) {
  matrix(readBin(file.path(folder, name), "double", n_rows * n_columns), n_rows, n_columns)
}

lower <- read_matrix("lower", n_dims, n_problems)
upper <- read_matrix("upper", n_dims, n_problems)
triangles <- read_matrix("chol", n_dims * (n_dims + 1) / 2, n_problems)
factors <- ltMatrices(triangles, diag = TRUE, byrow = TRUE)
uniforms <- read_matrix("uniforms", n_dims - 1, n_draws * n_problems)

run <- function(fast) {
  slpmvnorm(lower, upper, chol = factors, w = uniforms, M = n_draws, fast = fast)
}

settings <- c(exact = FALSE, fast = TRUE)
for (name in names(settings)) {
  answer <- run(settings[[name]])
  columns <- rbind(answer$logLik, answer$lower, answer$upper, unclass(answer$chol))
  writeBin(as.vector(columns), file.path(folder, name))
}

# The two settings alternate, so that a change in the machine's load falls on both.
seconds <- replicate(n_repeats, sapply(settings, \(fast) system.time(run(fast))[["elapsed"]]))
writeLines(jsonlite::toJSON(as.list(apply(seconds, 1, median)), auto_unbox = TRUE, digits = NA))
