"""The kernel's side of a mount: it turns FUSE requests into calls on `smbfuse.vfs`.

This is the only package that imports pyfuse3, and it knows nothing of SMB or 9P. Read mount.py
first, for the life of a mount, and then operations.py, for the handlers.

pyfuse3 delivers most requests, but not locks, interrupts, copy_file_range, fallocate, lseek or
statx, and it does not let us choose the flags of the connection. So a small C library, the tap
(tap.c and tap.py), sits between pyfuse3 and libfuse and shows us each raw request. We answer the
missing ones ourselves (handshake.py, raw_handlers.py, guard.py), and leave the rest to pyfuse3. If
the tap cannot be loaded, the mount works without those features.

An ordinary request takes this path:

1. A worker task of pyfuse3's main loop reads it from /dev/fuse (workers.py).
2. Its header and arguments are copied into a `Request`, because the next request will overwrite the
   tap's buffer (request.py).
3. `RequestGuard` runs the handler, cancels it if the caller is interrupted, and turns any exception
   into an errno (guard.py, interrupts.py).
4. The handler calls the file system (operations.py), and converts the result (replies.py).

In the other direction, kernel_cache.py tells the kernel to drop what it has cached, and notify/
makes it raise inotify events for the changes of other clients.

These rules hold throughout:

- A failure in one request fails only that request. Left alone, pyfuse3 would end the mount.
- A request that waits for the server holds up no other, since each has a task of its own.
- Once a change has been committed (see vfs/caller.py), a signal to its caller does not cancel it.
- No thread of the daemon makes a call that waits for a request on its own mount. Such a thread
  could not be killed, so those calls are left to helper processes.
"""

# The tap works only if it is loaded before pyfuse3, whichever module is imported first.
import smbfuse.fuse.tap  # noqa: F401
