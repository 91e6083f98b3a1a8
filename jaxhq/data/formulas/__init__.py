"""From a formula's text and a table to the outcome and the regressors."""
