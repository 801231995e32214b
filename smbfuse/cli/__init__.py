"""The commands `smbfuse` and `9pmount`, their subcommands, and the helpers for mount(8).

Read main.py first. It chooses what to do from the first argument, and from the name by which the
program was started, since the helpers are only links to the two commands.

To mount, the command line (arguments.py) and the `-o` options (options.py, by option_table.py) are
parsed, and combined with credentials into one settings object for each layer (settings.py,
smb_settings.py, ninep_settings.py). No layer below this package sees an option string. Then
daemon.py forks, and the parent exits once the mount is usable. Lines that were written for the
kernel's cifs and v9fs clients should work unchanged, so their options are known even where they
mean nothing here (foreign_options.py).

`status`, `sync` and the helper for umount(8) find mounts in the kernel's table, and talk to each
daemon over a Unix socket (status_socket.py). The daemon's ends are status_server.py and
sync_server.py. A daemon may be older than the command that talks to it, since a mount outlives an
upgrade, so the commands must cope with missing keys.

These rules hold throughout:

- A password never appears in a message, the process list or the mount table.
- A failure is one line on standard error, which says what to do if we know.
- Modules that are slow to import are imported only where they are needed.
- --help, the man pages, bash completion and the manual's page of options are all generated from the
  parsers and the option table (manual.py).
"""
