# Rscript mcmcpack.R DATA.csv DRAWS OUT.csv: the median regression of the first column on the rest.
# Prints the seconds that sampling took, and writes the draws.
suppressMessages(library(MCMCpack))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time(
  draws <- MCMCquantreg(y ~ ., data, tau = 0.5, burnin = 500, mcmc = as.integer(arguments[2]), seed = 1)
)[["elapsed"]]
write.csv(draws, arguments[3], row.names = FALSE)
cat(seconds)
