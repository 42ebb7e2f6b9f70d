# Simulates five mixed models' data, fits them with glmmTMB, and prints both as JSON.
# Usage: Rscript validation/peers/glmmtmb.R > validation/reference/glmmtmb.json
suppressMessages({library(glmmTMB); library(jsonlite)})
set.seed(1)
groups <- 40; each <- 10; n <- groups * each
d <- data.frame(group = rep(seq_len(groups), each = each), time = rep(seq_len(each), groups),
  x = round(rnorm(n), 3))
intercept <- rnorm(groups); slope <- 0.5 * intercept + 0.6 * rnorm(groups)
eta <- 1 + 0.5 * d$x + 0.6 * intercept[d$group]
d$slopes <- round(eta + slope[d$group] * d$x + 0.7 * rnorm(n), 3)
d$counts <- rnbinom(n, mu = exp(eta + 0.5), size = 2) * (runif(n) > 0.25)
d$biomass <- round(rgamma(n, rpois(n, exp(eta)^0.5 / (1.5 * 0.5)), scale = 1.5 * 0.5 * exp(eta)^0.5), 4)
d$series <- round(1 + 0.5 * d$x + c(replicate(groups, arima.sim(list(ar = 0.7), each))) + 0.6 * rnorm(n), 3)
f <- transform(d, group = factor(group), time = factor(time))
fits <- list(
  slopes = glmmTMB(slopes ~ x + (x | group), f),
  slopes_reml = glmmTMB(slopes ~ x + (x | group), f, REML = TRUE),
  zero_inflated = glmmTMB(counts ~ x + (1 | group), f, family = nbinom2, ziformula = ~1),
  tweedie = glmmTMB(biomass ~ x + (1 | group), f, family = tweedie),
  ar1 = glmmTMB(series ~ x + ar1(time + 0 | group), f))
answers <- lapply(fits, function(fit) {
  rows <- summary(fit$sdr, c("fixed", "random"))
  rows <- rows[rownames(rows) != "b", ]
  list(nll = fit$fit$objective, names = rownames(rows), estimate = unname(rows[, 1]), se = unname(rows[, 2]))
})
cat(toJSON(list(glmmTMB = format(packageVersion("glmmTMB")), answers = answers, data = as.list(d)),
  auto_unbox = TRUE, digits = 12), "\n")
