"""What is asked of the unit coefficients' law: its quantiles, its CDF or its moments."""
