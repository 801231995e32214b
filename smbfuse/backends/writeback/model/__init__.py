"""What a writeback mount has pending, as it is held in memory. Nothing here does any I/O.

Each file or folder that we need to know about is a `Node` (node.py; read it first), whose life
cycle is in states.py. The nodes form a sparse tree, the `Overlay`, which lies over the server's
tree. A path that leads to no pending node is the server's business.

A node has up to three places in that tree: where programs see it, where the server has it, and
where an unanswered request may have put it. Each folder indexes its children by all three. So a
rename of a folder changes one node, however much lies beneath it, and the server's path to any file
can be worked out at any time.

    patch.py          the writes to one file that the server lacks
    ordering.py       which node has to be flushed before which
    stable_attrs.py   keeps ids and times from changing when a file is flushed
"""
