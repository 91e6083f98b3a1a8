"""Files in and out. Nothing is imported here, so that `writing` and `archive` load no pandas."""
