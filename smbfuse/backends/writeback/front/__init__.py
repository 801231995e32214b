"""The side of a writeback mount that the file system calls.

`View` (view.py; read it first) answers questions, by laying what is pending over the server's
answers. `WritebackBackend` (backend.py) adds the changes by name, and `JournaledFile` (file.py) the
reads and writes.

A journaled change returns before the server can refuse it, and the program never hears of a refusal
unless it calls fsync. So we journal only what the server is likely to accept (deferral.py,
space.py). Any other change is direct: it waits until whatever is pending under its names has been
flushed, and then goes to the server as it would without a journal.
"""
