# Makes models_data.csv, and R's answers on it in models_*.csv. Run it in this folder:
#   Rscript models.R
# The answers named "states" are on plm's Produc data (Munnell, 1990), which are not copied here.
suppressMessages({library(plm); library(quantreg)})
set.seed(2)
data <- expand.grid(year = 2001:2018, unit = 1:14)
shock <- rnorm(18)[data$year - 2000]
data$x <- round(rnorm(14)[data$unit] * shock + rnorm(nrow(data)), 3)
data$y <- round(rnorm(14, 1)[data$unit] * data$x + runif(14)[data$unit] * shock + rnorm(nrow(data)), 3)
data$w <- round(rexp(nrow(data)) + 0.05, 3)
data <- data[-sample(nrow(data), 25), ]
data$y[sample(nrow(data), 6)] <- NA
write.csv(data, "models_data.csv", row.names = FALSE)
save <- function(table, name) write.csv(table, paste0("models_", name, ".csv"), row.names = FALSE)

save(t(sapply(split(data, data$unit), function(own) coef(lm(y ~ x, own, weights = w)))), "weighted")
both <- coef(lm(y ~ 0 + factor(unit) + factor(unit):x + factor(year), data, weights = w))
save(data.frame(x = both[grep(":x", names(both))]), "weighted_time_effects")
save(t(coef(pmg(y ~ x, data, index = c("unit", "year"), model = "cmg"))), "cmg")
data(Produc)
states <- pmg(log(gsp) ~ log(pcap) + log(emp) + unemp, Produc, model = "cmg")
save(t(coef(states)), "cmg_states")

quantile_fit <- function(rows, ...) suppressWarnings(rq(y ~ x + factor(unit), 0.35, rows, ...))
rows <- na.omit(data)
weighted <- suppressWarnings(rq(y ~ x + factor(unit), 0.35, rows, weights = w))
first <- ave(rows$year, rows$unit, FUN = function(t) seq_along(t) <= length(t) %/% 2) == 1
slopes <- sapply(list(rows, rows[first, ], rows[!first, ]), function(r) coef(quantile_fit(r))["x"])
save(data.frame(
  weighted = coef(weighted)["x"], objective = sum(rows$w * resid(weighted) * (0.35 - (resid(weighted) < 0))),
  jackknife = sum(c(2, -mean(first), mean(first) - 1) * slopes)
), "quantile")
