# The unit bootstrap of a median regression with fixed effects, as a loop over rq.fit.sfn.
#   Rscript fixed_effects.R FILE N T K DRAWS
# FILE holds y and then each regressor, unit by unit, as doubles. It prints the seconds that the
# loop took, and the slopes on the whole sample.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[-1])
units <- sizes[1]; periods <- sizes[2]; terms <- sizes[3]; draws <- sizes[4]
data <- matrix(readBin(arguments[1], "double", units * periods * (terms + 1)), ncol = terms + 1)

# A unit that is drawn c times enters once, times c: that is the smallest problem to solve.
fit <- function(counts) {
  drawn <- which(counts > 0)
  rows <- rep((drawn - 1L) * periods, each = periods) + seq_len(periods)
  weight <- rep(counts[drawn], each = periods)
  dummy <- rep(seq_along(drawn), each = periods)
  design <- new("matrix.csr",
    ra = as.vector(rbind(weight, t(data[rows, -1, drop = FALSE] * weight))),
    ja = as.vector(rbind(dummy, matrix(length(drawn) + seq_len(terms), terms, length(rows)))),
    ia = 1L + (terms + 1L) * (0:length(rows)),
    dimension = c(length(rows), length(drawn) + terms)
  )
  found <- rq.fit.sfn(design, data[rows, 1] * weight, 0.5)
  stopifnot(found$ierr == 0)
  tail(found$coefficients, terms)
}

set.seed(0)
slopes <- fit(rep(1, units))
seconds <- system.time(
  for (draw in seq_len(draws)) fit(tabulate(sample.int(units, replace = TRUE), units))
)[["elapsed"]]
cat(format(c(seconds, slopes), digits = 12), "\n")
