"""Fetches listings and files before a program asks for them.

Programs such as find, grep -r and cp -r go through a tree one request at a time, and would spend
nearly all their time waiting for round trips. We recognize such a "walk" from the pattern of its
requests, and fetch what lies ahead of it in parallel.

Read planner.py first. It keeps a `Walk` (walk.py) for each such program, which learns the order in
which names are visited (visit_order.py) and how much of each file is read (read_size.py).
fetcher.py sends the requests. With a disk cache, cached_trees.py lists a known tree all at once.

A wrong prediction must cost little. Prefetched results go into the ordinary caches and obey the
same timeouts, the requests use the link's spare room, and a walk's prefetching stops once too much
has gone unused (waste_budget.py). Unless `prefetch=on`, nothing is prefetched from a server on
which reading may have side effects.
"""
