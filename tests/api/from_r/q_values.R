# Makes q_values.csv with Storey's qvalue package. Run it in this folder:
#   Rscript q_values.R
library(qvalue)
set.seed(1)
units <- 200
std_error <- round(runif(units, 0.5, 1.5), 3)
estimate <- round(c(rep(0, 140), rnorm(60, 0, 4)) + std_error * rnorm(units), 3)
found <- qvalue(2 * pnorm(-abs(estimate / std_error)), lambda = 0.5)
table <- data.frame(estimate, std_error, q_value = found$qvalues, null_share = found$pi0)
write.csv(table, "q_values.csv", row.names = FALSE)
