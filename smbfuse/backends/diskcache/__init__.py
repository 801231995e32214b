"""`-o diskcache`: a back end that keeps what the server has sent on the local disk.

Without it, the second run of a job fetches the same files as the first. With it, one listing shows
that a folder's files are unchanged, and they are then opened and read with no request at all.

The cache holds only clean data: blocks of files, listings and symlink targets. Each is an ordinary
file, whose name is a hash of the path on the server and of the attributes that the server showed.
So a file that has changed is simply not found, there is no database to damage or to load, and
several mounts can share one cache.

These rules hold throughout:

- The cache never decides that attributes are current. The file system does, and passes them with
  each call that may use the cache (`Access.known`, `File.read_cached`). Every other call goes to
  the server, so the write-back journal's checks for conflicts never see cached data.
- A stored listing answers no program. It only says which folders to list again, all at once.
- Any damage is a miss, and any failure to store is ignored. Deleting the cache is always safe.
- A file that this mount has open for writing, or has locked, is read from the server.
- Trio's thread never waits for the disk.

Each of these parts uses only those that are listed before it. Read validity.py and backend.py
first.

    location.py   where caches are, and what `smbfuse cache` shows and clears
    records.py    the names and the contents of the stored files
    validity.py   which data may be stored
    store.py      reading and writing those files
    eviction.py   keeping the cache within its limit
    writer.py     the thread that stores
    index.py      what is in the cache, for the folders that are in use
    file.py       an open file
    backend.py    the back end
    opening.py    the start and the end of a mount
"""
