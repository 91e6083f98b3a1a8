"""Checks that tell when not to trust an interval, and which argument to change."""
