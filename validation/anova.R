# quantreg's test that each slope is the same at several quantiles.
# Arguments: a CSV file of y and the terms, then the quantiles. Prints the p-values.
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
fit <- suppressWarnings(rq(y ~ ., tau = as.numeric(given[-1]), data = read.csv(given[1])))
cat(suppressWarnings(anova(fit, joint = FALSE))$table$pvalue)
