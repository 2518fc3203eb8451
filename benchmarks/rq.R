# Rscript rq.R DATA.bin ROWS: the median regression of the last column of doubles on the rest.
# Prints the seconds that it took, and then the coefficients.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
data <- as.data.frame(matrix(numbers, as.integer(arguments[2])))
names(data)[ncol(data)] <- "y"
seconds <- system.time(fit <- rq(y ~ ., tau = 0.5, data, method = "fn"))[["elapsed"]]
cat(seconds, format(coef(fit), digits = 12))
