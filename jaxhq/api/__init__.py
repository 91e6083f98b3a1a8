"""One file for each public method, and three that they share."""
