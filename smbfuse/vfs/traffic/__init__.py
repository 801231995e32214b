"""How fast the link is, and whose turn it is to fill it."""
