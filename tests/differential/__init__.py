"""The same random operations on a mount and on a local folder."""
