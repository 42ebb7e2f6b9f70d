# Fits one case with TMB, or the spline with mgcv, and prints one line of JSON.
# Usage: Rscript peer.R FOLDER CASE REPEATS. The input has the data and the start.
# The template is compiled into FOLDER on first use; that time is not counted.
suppressMessages({library(TMB); library(Matrix); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
args <- commandArgs(TRUE); folder <- args[1]; name <- args[2]
input <- file("stdin"); given <- fromJSON(readLines(input, warn = FALSE)); close(input)
d <- given$data
finish <- function(found) { cat(toJSON(found, auto_unbox = TRUE, digits = 12), "\n"); quit() }
if (name == "spline") {
  control <- mgcv::gam.control(scalePenalty = FALSE, epsilon = 1e-12, newton = list(conv.tol = 1e-12))
  fit <- mgcv::gam(y ~ s(x, bs = "ps", k = 20), data = d[c("x", "y")], knots = list(x = d$knots),
    method = "REML", control = control)
  basis <- splines::splineDesign(d$knots, d$x)
  # Its coefficients are in other coordinates, which shifts the restricted likelihood.
  change <- determinant(qr.solve(basis, model.matrix(fit)))$modulus[1]
  positive <- function(m) sum(log(eigen(m, TRUE, TRUE)$values[1:18]))
  stretch <- positive(fit$smooth[[1]]$S[[1]]) - positive(crossprod(diff(diag(20), differences = 2)))
  curve <- predict(fit, se.fit = TRUE)
  finish(list(nll = fit$gcv.ubre[[1]] - change + stretch / 2, sd = sqrt(fit$reml.scale),
    smoothing = fit$sp[[1]], curve = as.vector(curve$fit), se = as.vector(curve$se.fit)))
}
library_path <- file.path(folder, "peer")
template <- file.path(here, "peer.cpp")
if (!isTRUE(file.mtime(dynlib(library_path)) > file.mtime(template))) {
  file.copy(template, folder, overwrite = TRUE, copy.mode = FALSE)
  invisible(compile(paste0(library_path, ".cpp"), flags = "-O2", framework = "TMBad"))
}
dyn.load(dynlib(library_path))
d$name <- name
if (name == "anisotropic") {
  general <- function(m) as(as(m, "generalMatrix"), "TsparseMatrix")
  corner <- d$triangles + 1; n <- nrow(d$vertices)
  x <- matrix(d$vertices[corner, 1], ncol = 3); y <- matrix(d$vertices[corner, 2], ncol = 3)
  dx <- y[, c(2, 3, 1)] - y[, c(3, 1, 2)]; dy <- x[, c(3, 1, 2)] - x[, c(2, 3, 1)]
  area <- abs(rowSums(x * dx)) / 2
  slope <- function(m) sparseMatrix(c(row(m)), c(corner), x = c(m) / (2 * sqrt(area)))
  dx <- slope(dx); dy <- slope(dy); mass <- as.vector(rowsum(rep(area / 3, 3), c(corner)))
  matrices <- list(c0 = Diagonal(x = mass), inverse = Diagonal(x = 1 / mass), xx = crossprod(dx),
    xy = crossprod(dx, dy) + crossprod(dy, dx), yy = crossprod(dy),
    project = sparseMatrix(c(row(d$vertex)), c(d$vertex) + 1, x = c(d$share), dims = c(length(d$y), n)))
  d <- c(d, lapply(matrices, general), flag = 1L)
}
now <- function() as.numeric(Sys.time())
run <- function(repeated) {
  began <- now()
  model <- MakeADFun(d, given$start, random = "u", DLL = "peer", silent = TRUE)
  if (name == "anisotropic") model <- normalize(model, flag = "flag")
  fit <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 2000, eval.max = 3000))
  report <- sdreport(model)
  list(nll = fit$objective, seconds = now() - began, names = names(fit$par),
    estimate = unname(fit$par), se = unname(sqrt(diag(report$cov.fixed))),
    random_se_mean = mean(sqrt(report$diag.cov.random)))
}
runs <- suppressWarnings(lapply(seq_len(as.integer(args[3])), run))
finish(runs[[order(sapply(runs, `[[`, "seconds"))[(length(runs) + 1) %/% 2]]])
