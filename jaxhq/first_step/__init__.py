"""The first step: each unit's own estimates and errors, and how to refit them."""
