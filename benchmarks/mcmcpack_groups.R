# Rscript mcmcpack_groups.R DATA.csv BURNIN DRAWS OUT.bin TAU...: y ~ x1 + x2, by group and quantile.
# Prints the seconds that each fit took, and writes the draws as doubles.
suppressMessages(library(MCMCpack))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
lengths <- as.integer(arguments[2:3])
output <- file(arguments[4], "wb")
for (rows in split(data, data$group)) for (tau in as.numeric(arguments[-(1:4)])) {
  seconds <- system.time(
    draws <- MCMCquantreg(y ~ x1 + x2, rows, tau = tau, burnin = lengths[1], mcmc = lengths[2], seed = 1),
    gcFirst = FALSE
  )[["elapsed"]]
  writeBin(as.vector(t(draws)), output)
  cat(seconds, "")
}
close(output)
