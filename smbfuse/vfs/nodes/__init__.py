"""The inodes: which file each one stands for, and how long what we know of it is believed.

The kernel names files by inode number, and expects a number to mean the same file for as long as it
holds it. A server is asked by path, other clients change what its paths lead to, and its file ids
can be missing, reused or duplicated. This package bridges the two.

Read inode.py and table.py first. The rest each answer one question:

- identity.py: which inode does this entry from the server belong to?
- revalidation.py: does this inode's path still lead to it, and are its attributes current?
- rename_lock.py: is one of our own renames changing that path right now?
- handle_shortage.py: has the server run out of handles because of our idle ones?
- attributes.py: is this reply newer than what is cached?
- kernel.py: what may the kernel cache, and when must it be told to drop it?

An inode never comes to stand for another file. When its name turns out to lead elsewhere, the inode
loses the name, and a call on it fails with ESTALE. That makes the kernel look the name up again and
repeat the call with the new inode.
"""
