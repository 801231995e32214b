"""Sends the daemon's log to standard error, and to syslog once it is in the background."""

import logging
import sys
import syslog

from smbfuse.cli.errors import printable

_PRIORITIES = {
    logging.DEBUG: syslog.LOG_DEBUG,
    logging.INFO: syslog.LOG_INFO,
    logging.WARNING: syslog.LOG_WARNING,
}


class LogHandler(logging.Handler):
    """The process's one log handler, which installs itself. `trace` turns on debug lines."""

    def __init__(self, program: str, trace: bool) -> None:
        super().__init__()
        self._program = program
        self._syslog_prefix: str | None = None
        logging.getLogger().addHandler(self)
        logging.captureWarnings(True)
        if trace:
            for name in ("smbfuse", "ninep"):
                logging.getLogger(name).setLevel(logging.DEBUG)

    def to_syslog(self, mountpoint: str) -> None:
        """Switch to syslog, where each line names the mount point to tell the daemons apart."""
        syslog.openlog(self._program, syslog.LOG_PID, syslog.LOG_DAEMON)
        self._syslog_prefix = f"{printable(mountpoint)}: "

    def emit(self, record: logging.LogRecord) -> None:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).splitlines()
        for line in map(printable, lines):
            if self._syslog_prefix is not None:
                priority = _PRIORITIES.get(record.levelno, syslog.LOG_ERR)
                syslog.syslog(priority, self._syslog_prefix + line)
                continue
            try:
                sys.stderr.write(f"{self._program}: {line}\n")
                sys.stderr.flush()
            except OSError:
                # A closed pipe must not fail the request that is logging.
                return
