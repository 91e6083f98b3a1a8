"""Known coefficients planted on a real panel, and how an estimator fares in finding them."""
