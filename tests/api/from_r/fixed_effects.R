# Makes fixed_effects_data.csv and R's answers on it, fixed_effects.csv. Run it in this folder:
#   Rscript fixed_effects.R
suppressMessages(library(quantreg))
set.seed(1)
lengths <- rep(c(4, 9, 15, 22), 5)
unit <- rep(seq_along(lengths), lengths)
data <- data.frame(unit, year = sequence(lengths))
data$a <- round(rchisq(nrow(data), 3) + unit / 10, 3)
data$b <- round(rnorm(nrow(data)), 3)
data$y <- round(unit / 5 + data$a - data$b + (1 + 0.2 * data$a) * rt(nrow(data), 4), 3)
write.csv(data, "fixed_effects_data.csv", row.names = FALSE)

answers <- t(sapply(c(0.1, 0.25, 0.5, 0.75, 0.9), function(tau) {
  fit <- suppressWarnings(rq(y ~ a + b + factor(unit), tau, data))
  c(tau = tau, objective = fit$rho, coef(fit)[c("a", "b")])
}))
write.csv(answers, "fixed_effects.csv", row.names = FALSE)
