# Fits each case in a JSON file with glmmTMB, in standard units, and prints the objectives.
# `python -m validation.search --store` runs it.
suppressMessages({library(glmmTMB); library(jsonlite)})
terms <- c(intercepts = "(1 | group)", slopes = "(z | group)", crossed = "(1 | group) + (1 | other)",
  nested = "(1 | group) + (1 | other)", ar1 = "ar1(time + 0 | group)")
families <- list(poisson = poisson(), binomial = binomial(), nbinom2 = nbinom2(),
  gamma = Gamma("log"), tweedie = tweedie())
objective <- function(case) {
  d <- with(case, data.frame(y, z, time = factor(time), group = factor(group), other = factor(other)))
  response <- if (case$family == "binomial") "cbind(y, 5 - y)" else "y"
  formula <- sprintf("%s ~ poly(z, %d) + %s", response, case$degree, terms[[case$structure]])
  fit <- try(suppressWarnings(glmmTMB(as.formula(formula), d, families[[case$family]], se = FALSE)), TRUE)
  if (inherits(fit, "try-error")) NA else fit$fit$objective
}
cases <- fromJSON(commandArgs(TRUE)[1], simplifyDataFrame = FALSE)
cat(toJSON(lapply(cases, objective), auto_unbox = TRUE, digits = 12, na = "null"), "\n")
