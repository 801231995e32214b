"""The back ends: everything between the file system and the protocol libraries.

All of them implement one interface, `smbfuse.vfs.backend`, which is the file to read first. A back
end answers from the server, states what it can do as `Capabilities`, and mends a lost connection
itself.

Three back ends speak to a server: `smb` (SMB 2 and 3), `smb1` and `ninep`. What they do after a
lost connection is decided in one place, `recovery`, for which they supply only their requests.

The others are wrappers, which pass on whatever they do not change (forwarding.py). `browse` and
`smb.dfs` choose a back end by path (routing.py), `diskcache` keeps on the local disk what one has
sent, and `writeback` puts a journal in front of one.
"""
