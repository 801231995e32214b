"""Open files over SMB 2 and 3.

The class of an open file is built in layers. `BaseOpen` and `BaseFile`, in the package `common`,
reopen it and append to it. `DurableOpen` (durable.py, read it first) adds leases and durable
handles, `SmbFile` (file.py) adds the I/O, and `PosixFile` (posix.py) the POSIX extensions.

Every request gets its handle from `use`, which may run it again with a new handle after a
reconnect. So nothing keeps a handle across calls. locks.py, sparse.py and file_end.py hold the
requests for byte-range locks, for holes, and for appends.
"""
