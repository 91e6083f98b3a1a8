"""The quantile regression solver's rows and draws, for the two methods that use it."""
