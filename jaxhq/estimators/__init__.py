"""One file a method, and the first step that they share."""
