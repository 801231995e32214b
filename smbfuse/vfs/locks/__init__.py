"""fcntl and flock: the table of local locks, and its mirror on the server."""
