# Arguments: a file of doubles by column (y, the covariates, the start's responsibilities), the family, n and P.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[3])
width <- as.integer(arguments[4])
is_normal <- arguments[2] == "normal"
values <- matrix(readBin(arguments[1], "double", n * (width + 3 - is_normal)), n)
table <- setNames(as.data.frame(values[, 1:width]), c("y", paste0("x", 2:width)))
start <- values[, -(1:width)]
rm(values)
model <- if (is_normal) FLXMRglmfix(varFix = TRUE) else FLXMRziglm(family = "poisson")
cat("ready\n")
invisible(flexmix(
  y ~ 1, table, cluster = start, model = model, concomitant = FLXPmultinom(reformulate(names(table)[-1])),
  control = list(verbose = 1, iter.max = 1000, minprior = 0, tolerance = 1e-10)
))
