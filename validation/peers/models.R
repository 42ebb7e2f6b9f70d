# Usage: Rscript models.R FOLDER. Reads FOLDER/given.json, and writes FOLDER/answers.json.
suppressMessages({library(TMB); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
folder <- commandArgs(TRUE)[1]
library_path <- file.path(folder, "models")
if (!file.exists(dynlib(library_path))) {
  file.copy(file.path(here, "models.cpp"), folder, overwrite = TRUE, copy.mode = FALSE)
  invisible(compile(paste0(library_path, ".cpp"), flags = "-O2", framework = "TMBad"))
}
dyn.load(dynlib(library_path))
given <- fromJSON(file.path(folder, "given.json"))

fitted <- function(name) {
  start <- given[[name]]$start
  model <- MakeADFun(c(list(name = name), given[[name]]$data), start,
    random = intersect(c("u", "v"), names(start)), DLL = "models", silent = TRUE)
  unit <- startsWith(names(model$par), "a_")
  fit <- suppressWarnings(nlminb(model$par, model$fn, model$gr, lower = ifelse(unit, 0, -Inf),
    upper = ifelse(unit, 1, Inf), control = list(iter.max = 5000, eval.max = 9000, rel.tol = 1e-13)))
  list(model = model, nll = fit$objective)
}
seconds <- function(work) median(replicate(3, system.time(work())[["elapsed"]]))

counts <- fitted("counts")
model <- counts$model
profiles <- function(...) sapply(names(model$par), function(name)
  as.vector(confint(tmbprofile(model, name, trace = FALSE, ...))), simplify = FALSE)
correct <- function() sdreport(model, bias.correct = TRUE, skip.delta.method = TRUE)$unbiased$value
errors <- sdreport(model, bias.correct = TRUE, bias.correct.control = list(sd = TRUE))$unbiased$sd
predict <- function() oneStepPredict(model, "y", "keep", method = "oneStepGeneric",
  discrete = TRUE, discreteSupport = 0:80, trace = FALSE)
steps <- predict()
answers <- list(
  tmb = format(packageVersion("TMB")),
  # The times are at TMB's defaults, and the intervals from a finer profile.
  seconds = list(profile = seconds(profiles), bias = seconds(correct), residuals = seconds(predict)),
  counts = list(nll = counts$nll, intervals = profiles(ystep = 0.005), corrected = unname(correct()),
    corrected_se = unname(errors),
    below = steps$Fx - steps$px, up_to = steps$Fx),
  biomass = fitted("biomass")$nll,
  web = fitted("web")$nll)
write_json(answers, file.path(folder, "answers.json"), auto_unbox = TRUE, digits = 10)
