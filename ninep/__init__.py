"""A 9P client on trio."""
