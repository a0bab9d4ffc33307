# Times one fit, from the frame to standard errors: Rscript time_mixed_models.R NAME FILE NODES
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[2])
nodes <- as.integer(arguments[3])
invisible(loadNamespace(if (arguments[1] == "logit") "lme4" else "ordinal"))

seconds <- system.time({
  fit <- if (arguments[1] == "logit") {
    lme4::glmer(union ~ educ + married + black + hisp + exper + (1 | person), frame, binomial, nAGQ = nodes)
  } else {
    ordinal::clmm(ordered(SURENESS) ~ PROD + (1 | RESP), data = frame, link = "probit", nAGQ = nodes)
  }
  errors <- sqrt(diag(as.matrix(vcov(fit))))
})[["elapsed"]]

values <- list(seconds = seconds, llf = as.numeric(logLik(fit)), converged = all(is.finite(errors)))
cat(jsonlite::toJSON(values, auto_unbox = TRUE, digits = NA), "\n")
