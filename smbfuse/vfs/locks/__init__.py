"""Byte-range locks (fcntl) and whole-file locks (flock).

POSIX locks belong to processes or to open file descriptions, and can be split, merged and
converted. A server sees only one client. So conflicts between local programs are decided here, in a
table (ranges.py), and the server is made to hold the union of all local locks on one handle
(mirror.py; read it first). A flock is a lock on one reserved byte.

Programs use locks to share data between machines, so a lock is also a barrier for the caches.
Unsent writes reach the server before a lock is released, and cached data is dropped after one is
taken (calls.py). If a lock is lost, I/O on the file fails with EIO.
"""
