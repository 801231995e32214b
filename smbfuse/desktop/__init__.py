"""What a mount needs to know from the machine that it runs on, and to tell its user there.

Each service is optional. Where it is missing, its module does nothing and the mount works on.

    bus.py             connections to D-Bus
    sleep.py           suspend and resume, from logind and from the clocks
    network.py         changes of addresses and routes
    notifications.py   messages on the user's desktop
"""
