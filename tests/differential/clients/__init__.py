"""Several processes on two mounts and on the server's disk, judged by their history.

`run` breaks the links and watches the daemons. `crowd` is a process that plays short rounds, each
in a new folder, so nothing grows with the length of a run. In a round, each `actor` interleaves
the stories that the `scenes` give it and notes every call in the `history`, which the scenes check.
"""
