"""Open files: opening them, reading ahead, writing behind and closing.

Three objects describe an open file, and have different lifetimes:

- An `OpenFile` (descriptor.py) is one open by a program.
- A `SharedHandle` (handle.py) is one open on the server. It can come before any program's open if
  it was prefetched, and outlive it while writes are unsent or it is kept for reuse.
- A `FileState` (file_state.py) is what all the opens of one inode share: handles, unsent writes and
  locks. registry.py finds it by inode.

Read opener.py first, and then descriptor.py. An open goes on through open_by_path.py, a read
through readahead.py, and a write through writebehind.py.

A write may return before the server has the data, but close and fsync succeed only once it has. A
read waits for the file's unsent writes, and any change drops what was read ahead. An append never
uses the kernel's idea of where the file ends, which another client may have overtaken.
"""
