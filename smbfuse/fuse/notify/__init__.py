"""The option `notify`: makes inotify report the changes that other clients make on the server.

FUSE gives a daemon no way to raise an inotify event. The kernel raises one only for a system call
that succeeds on the mount. So, to report that another client has created a file, a helper process
calls mknod for that name, and the daemon replies "done" without creating anything. We call this
injecting the event.

1. watch_scanner.py finds out from /proc which inodes of the mount are being watched.
2. vfs/watching/ lists those folders, and works out the events from the differences.
3. injector.py sends each event to the helper, injector_process.py, which makes the call.
4. The tap diverts the helper's requests to injector.py, which makes up the replies.

The helper's calls, such as unlink, would destroy data if they were carried out. Two rules prevent
that: none of its requests reaches the file system or the server, and it checks before each call
that the mount point still leads to its own daemon.

Read injector.py first. service.py connects the parts.
"""
