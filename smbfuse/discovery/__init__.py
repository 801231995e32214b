"""Finds SMB servers on the network, and connects to one by name.

Many home and office servers are not in DNS, and no single protocol finds them all. So this package
asks in several ways at once, for two separate jobs.

To connect (dial.py; read it first), a name is resolved by the system, and failing that by NetBIOS,
LLMNR and mDNS (local_names.py). Port 445 is tried and then 139 (netbios_session.py). For an Active
Directory domain, controllers.py finds the machines to connect to.

To list the servers nearby (neighborhood.py), three sources fill one table (server_table.py): the
NetBIOS browse service for Samba and older Windows (browse_service.py), mDNS for Macs and NAS boxes
(mdns.py), and WS-Discovery for current Windows (wsd.py). The other modules are codecs and UDP
helpers.

Anyone on the local network can send any of these answers. So a malformed datagram is dropped, what
is remembered is bounded, nothing is broadcast for a name that the system resolves promptly, and no
password is ever sent from here.
"""
