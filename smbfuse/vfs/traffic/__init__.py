"""Measures the link to the server, and shares it between transfers.

All requests share a connection, so each one queues behind the bytes that are in flight. If a copy
sent as much as it could, an `ls` on a slow link would wait for seconds. If it sent too little, a
fast link would idle. The aim is to keep about one round trip's worth of data in flight, and a
little more.

estimate.py works out that limit from the transfers that it sees. A `Lane` (lane.py; read it first)
is one direction of the link, and admits transfers up to the limit by priority. A `Pacer` (pacer.py)
splits one file's large transfers into parts for the lane.
"""
