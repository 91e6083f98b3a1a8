# Makes mixsqp_law.csv, the nonparametric maximum likelihood law's CDF. Run it in this folder:
#   Rscript mixsqp_law.R
# The sample is a lattice, not random, so that the test can rebuild it and need not store it.
library(mixsqp)
units <- 20000
uniform <- function(prime) (seq_len(units) * sqrt(prime)) %% 1
true <- qgamma(uniform(2), 4) / 2
std_errors <- 0.2 + 0.6 * uniform(3)
values <- true + std_errors * qnorm(uniform(5))

# Components as wide as their spacing leave the CDF without steps.
centres <- seq(-1, 9, by = 0.1)
likelihood <- dnorm(outer(values, centres, "-"), sd = sqrt(std_errors^2 + 0.1^2))
fit <- mixsqp(likelihood, control = list(verbose = FALSE, tol.svd = 0))
stopifnot(grepl("converged", fit$status))

at <- seq(0.5, 4.5, by = 0.25)
cdf <- pnorm(outer(at, centres, "-"), sd = 0.1) %*% fit$x
write.csv(data.frame(at, cdf = round(cdf, 6)), "mixsqp_law.csv", row.names = FALSE)
