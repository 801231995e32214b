"""Logs one readable line for each SMB2 message, at the DEBUG level of `smbfuse.trace`.

A trace should be safe to attach to a bug report, so it never shows login tokens, keys or file data.
It does show paths.
"""

import logging
import struct

from smbfuse.smb.create import requested_name
from smbfuse.smb.header import Command, Reply, SmbRequest, from_wire
from smbfuse.smb.status import status_name

log = logging.getLogger("smbfuse.trace")

_COMMAND_NAMES = {command.value: command.name for command in Command}


def sent(message_id: int, request: SmbRequest) -> None:
    log.debug("smb > #%d %s%s", message_id, request.command.name, _arguments(request))


def received(reply: Reply) -> None:
    command = _COMMAND_NAMES.get(reply.command, reply.command)
    log.debug(
        "smb < #%d %s %s, %d bytes, %d credits",
        reply.message_id, command, status_name(reply.status), len(reply.data), reply.credits,
    )  # fmt: skip


def _arguments(request: SmbRequest) -> str:
    body = request.body
    match request.command:
        case Command.CREATE:
            return f" {from_wire(requested_name(request))!r}"
        case Command.READ | Command.WRITE:
            return " {} bytes at {}".format(*struct.unpack_from("<4xIQ", body))
        case Command.LOCK:
            return " at {}, {} bytes, flags {:#x}".format(*struct.unpack_from("<24xQQI", body))
        case Command.QUERY_INFO | Command.SET_INFO:
            return f" class {body[3]}"
        case Command.IOCTL:
            return " {:#010x}".format(*struct.unpack_from("<4xI", body))
        case _:
            return ""
