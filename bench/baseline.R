# Bootstrap refits of the two-stage design in R. Usage: Rscript baseline.R DATA.csv optim|glm COUNT
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
count <- as.integer(arguments[3])
tailoring <- with(d, cbind(1, z2, a1))
design <- with(d, cbind(1, x1, z1, a1, x2, z1 * a1, tailoring * a2))
first <- with(d, cbind(1, x1, z1, a1, a1 * z1))
may_be_zero <- is.na(d$y) | d$y == 0
may_be_one <- is.na(d$y) | d$y == 1
sign <- 2 * d$y_star - 1

loss <- function(parameters, weights) {
  p <- plogis(drop(design %*% parameters[1:9]))
  gamma <- exp(parameters[10:11]) / (1 + sum(exp(parameters[10:11])))
  if_zero <- may_be_zero * (1 - d$y_star + sign * gamma[1])
  if_one <- may_be_one * (d$y_star - sign * gamma[2])
  -sum(weights * log(if_zero * (1 - p) + if_one * p))
}

refit <- function(weights) {
  last <- if (arguments[2] == "optim") {
    optim(c(rep(0, 9), -2, -2), loss, weights = weights, method = "BFGS",
          control = list(reltol = 1e-12))$par[1:9]
  } else {
    glm.fit(design, d$y_star, weights, family = binomial())$coefficients
  }
  pseudo <- drop(design[, 1:6] %*% last[1:6] + abs(tailoring %*% last[7:9]))
  c(lm.wfit(first, pseudo, weights)$coefficients, last)
}

cold <- system.time(answer <- refit(d$count))
n <- nrow(d)
warm <- system.time(for (i in seq_len(count)) refit(tabulate(sample.int(n, n, TRUE), n)))
cat(sprintf("%.12g", c(cold[["elapsed"]], warm[["elapsed"]], sum(warm[1:2]), answer)), "\n")
