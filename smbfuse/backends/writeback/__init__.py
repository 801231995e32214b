"""`-o writeback`: a back end that journals changes here, and delivers them to another.

    backend, view, file    what the file system calls
    journal                every change to the pending state; `overlay` and `store` hold that
    courier, order         when each node is delivered, and who waits for it
    delivery               one node's requests, with `upload`, `doubts`, `finder` and `conflicts`
    aliases, folders       keep what `stat` shows from changing with a delivery
    tree                   keeps a journal from the wrong server
    space, upkeep          room on the server, and on the local disk
    backlog, rescue        `smbfuse sync`, and its `--save`

What is pending is a state, not a log: where each file should be, where it is on the server, and
the writes that the server lacks. So changes that undo each other cost nothing.
"""
