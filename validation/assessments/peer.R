# Usage: Rscript peer.R FOLDER. Reads a model's data and start as JSON from standard input, fits it
# with TMB, and prints one line of JSON. The template is compiled into FOLDER on first use.
suppressMessages({library(TMB); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
library_path <- file.path(commandArgs(TRUE)[1], "assessments")
if (!file.exists(dynlib(library_path))) {
  file.copy(file.path(here, "peer.cpp"), paste0(library_path, ".cpp"), TRUE, copy.mode = FALSE)
  invisible(compile(paste0(library_path, ".cpp"), flags = "-O2", framework = "TMBad"))
}
dyn.load(dynlib(library_path))
input <- file("stdin"); given <- fromJSON(readLines(input, warn = FALSE)); close(input)
model <- MakeADFun(given$data, given$start, random = given$random, DLL = "assessments", silent = TRUE)
fit <- suppressWarnings(nlminb(model$par, model$fn, model$gr,
  control = list(iter.max = 2000, eval.max = 3000, rel.tol = 1e-13)))
steps <- function() oneStepPredict(model, "y", "keep", method = "oneStepGaussianOffMode", trace = FALSE)
seconds <- numeric(3)
for (k in 1:3) seconds[k] <- system.time(found <- steps())[["elapsed"]]
answer <- list(nll = fit$objective, residuals = found$residual, seconds = median(seconds))
cat(toJSON(answer, auto_unbox = TRUE, digits = 10), "\n")
