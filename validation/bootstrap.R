# Rscript bootstrap.R FOLDER QUANTILE...: FOLDER has population.csv, with the response last, and
# samples.csv, with one sample's row numbers in each column. Prints the population's coefficients at
# each quantile, and then each sample's with the ends of their percentile bootstrap intervals.
suppressMessages(library(quantreg))
options(warn = -1)
set.seed(0)
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) as.matrix(read.csv(file.path(arguments[1], name), header = FALSE))
rows <- read("population.csv")
samples <- read("samples.csv")
x <- rows[, -ncol(rows)]
y <- rows[, ncol(rows)]
show <- function(values) cat(format(values, digits = 12), "\n")
for (tau in as.numeric(arguments[-1])) show(rq.fit(x, y, tau, method = "fn")$coefficients)
for (sample in asplit(samples, 2)) for (tau in as.numeric(arguments[-1])) {
  draws <- boot.rq(x[sample, ], y[sample], tau, R = 300, bsmethod = "xy")$B
  show(rq.fit(x[sample, ], y[sample], tau)$coefficients)
  for (level in c(0.025, 0.975)) show(apply(draws, 2, quantile, level))
}
