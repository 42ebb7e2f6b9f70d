# Reads a case as JSON, fits it with glmmTMB, and prints the answer as JSON.
# One of R's own tables is fitted as it is, and is also written to the file, for the other side.
suppressMessages({library(glmmTMB); library(jsonlite); library(splines)})
given <- fromJSON(file("stdin"))
if (is.character(given$data)) {
  suppressWarnings(data(list = given$data, package = c("glmmTMB", "lme4")))
  table <- get(given$data)
  write.csv(table, given$file)
  # The file does not keep the order of a factor's levels.
  table[] <- lapply(table, function(x)
    if (is.factor(x)) factor(type.convert(as.character(x), as.is = TRUE)) else x)
} else table <- read.csv(given$file, stringsAsFactors = TRUE)
options <- modifyList(list(zero_inflation = "~0", dispersion = "~1", reml = FALSE), given$options)
family <- eval(parse(text = options$family))
if (is.function(family)) family <- family()
table$.weights <- if (is.null(options$weights)) 1 else table[[options$weights]]
arguments <- list(as.formula(given$formula), table, family, as.formula(options$zero_inflation),
  as.formula(options$dispersion), REML = options$reml,
  control = glmmTMBControl(parallel = given$threads))
if (!is.null(options$weights)) arguments$weights <- quote(.weights)
seconds <- system.time(fit <- do.call(glmmTMB, arguments))[["elapsed"]]
rows <- summary(fit$sdr, c("fixed", if (options$reml) "random"))
# Older releases model the log of a gaussian's variance, and not of its sd.
halved <- family$family == "gaussian" && "betad" %in% rownames(rows) &&
  packageVersion("glmmTMB") < "1.1.10"
part <- function(names, divisor = 1) unname(rows[rownames(rows) %in% names, , drop = FALSE]) / divisor
terms <- c(VarCorr(fit)$cond, VarCorr(fit)$zi)
sds <- lapply(terms, function(x) head(attr(x, "stddev"), if ("ar1" %in% names(attr(x, "blockCode"))) 1 else Inf))
shown <- predict(fit, table[1:5, ], type = "response", se.fit = TRUE)
cat(toJSON(list(seconds = unbox(seconds), nll = unbox(fit$fit$objective), coef = part("beta"),
  zero_coef = part("betazi"), dispersion_coef = part(c("betad", "betadisp"), 1 + halved),
  sd = as.numeric(unlist(sds)), response = unname(cbind(shown$fit, shown$se.fit))), digits = 10), "\n")
