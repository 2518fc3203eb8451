# The median seconds of a sparse median regression with fixed effects, and its first slope.
suppressMessages(library(quantreg))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() suppressWarnings(rq(y ~ x + z + factor(g), data = data, method = "sfn"))
seconds <- replicate(5, system.time(fit())[["elapsed"]])
cat(median(seconds), coef(fit())[2])
