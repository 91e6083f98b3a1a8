"""What period a label names, the periods' order, and the steps between them."""
