# Fits one case with lme4 and 25 nodes, and prints one line of JSON. Usage: Rscript peer.R REPEATS
suppressMessages({library(lme4); library(jsonlite)})
input <- file("stdin"); d <- fromJSON(readLines(input, warn = FALSE)); close(input)
rows <- data.frame(y = d$y, group = factor(d$group)); rows$x <- d$x
run <- function(repeated) {
  began <- as.numeric(Sys.time())
  fit <- glmer(y ~ x + (1 | group), rows, family = d$family, nAGQ = 25)
  se <- sqrt(diag(vcov(fit)))
  list(seconds = as.numeric(Sys.time()) - began, beta = unname(fixef(fit)), se = unname(se),
    sd = unname(getME(fit, "theta")))
}
runs <- lapply(seq_len(as.integer(commandArgs(TRUE)[1])), run)
middle <- order(sapply(runs, `[[`, "seconds"))[(length(runs) + 1) %/% 2]
cat(toJSON(runs[[middle]], auto_unbox = TRUE, digits = 10), "\n")
