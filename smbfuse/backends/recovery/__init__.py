"""Recovery from a lost connection."""
