# Rscript qgam.R FIT.csv HELD.csv FORMULA: mqgam with its defaults, at the quantiles 0.1, 0.5 and 0.9.
# Prints the seconds to fit and to predict, and then each held-out row's three predictions.
suppressMessages(library(qgam))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
held <- read.csv(arguments[2])
quantiles <- c(0.1, 0.5, 0.9)
fitting <- system.time(
  log <- capture.output(fit <- mqgam(as.formula(arguments[3]), rows, qu = quantiles))
)[["elapsed"]]
predicting <- system.time(
  predicted <- sapply(quantiles, function(at) qdo(fit, at, predict, newdata = held))
)[["elapsed"]]
cat(fitting, predicting, format(t(predicted), digits = 12))
