# Rscript gamlss.R GROWTH.csv FOLD: gamlss's BCT with a penalised spline in each of its four parts.
# Prints the seconds to fit, and the negative log density of the held-out fold's bmi.
suppressMessages(library(gamlss))
arguments <- commandArgs(trailingOnly = TRUE)
boys <- read.csv(arguments[1])
rows <- boys[boys$fold != as.integer(arguments[2]), c("age", "bmi")]
held <- boys[boys$fold == as.integer(arguments[2]), c("age", "bmi")]
seconds <- system.time(
  fit <- gamlss(bmi ~ pb(age), ~ pb(age), ~ pb(age), ~ pb(age), BCT, rows, trace = FALSE)
)[["elapsed"]]
log <- capture.output(at <- predictAll(fit, newdata = held, data = rows))
cat(seconds, -sum(dBCT(held$bmi, at$mu, at$sigma, at$nu, at$tau, log = TRUE)))
