"""The file system, written once for every protocol.

It sits between the FUSE layer, which speaks of inodes and open files, and a back end, which speaks
of paths on a server. Its job is to make a remote tree behave like a local disk with few round
trips, while other clients change that tree at any time. So it caches attributes, names and data for
a short while (the option `actimeo`), reads ahead, writes behind and prefetches.

Read backend.py first, which is the contract with the back ends, and then filesystem.py, which puts
the parts together. From the bottom up, and never importing upwards, they are:

- `traffic` measures the link and shares it between transfers.
- `nodes` holds the inodes, and knows which file each one stands for.
- `data` opens, reads and writes files.
- `locks` implements fcntl and flock.
- `names` looks up, lists, makes, renames and removes names.
- `prefetch` fetches what a program will probably want next, and `watching` finds other clients'
  changes for inotify.

These rules hold throughout:

- An inode stands for one file all its life, and a change reaches that file or fails.
- A late reply never brings old state back. Each request notes the tick of a logical clock, usually
  in a variable called `asked`, and its reply loses against anything with a later tick.
- A change that has been sent is never cancelled (caller.py).
- Everything runs on one trio thread, so code between two awaits is atomic. Much of it relies on
  that.
"""
