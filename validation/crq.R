# Portnoy's censored quantile regression. Arguments: a CSV file of y, event and the terms, then quantiles.
suppressMessages({library(quantreg); library(survival)})
given <- commandArgs(TRUE)
fit <- crq(Surv(y, event) ~ ., data = read.csv(given[1]), method = "Portnoy")
cat(coef(fit, as.numeric(given[-1])))
