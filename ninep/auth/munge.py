"""The login that the diod server wants by default: a MUNGE credential.

MUNGE is an authentication service for clusters whose machines share a key. The program `munge` gets
a credential for our uid from the local daemon, and we write it to the auth fid.
"""

import os
import shutil

import trio

from ninep.auth.channel import AuthChannel
from ninep.errors import AuthError

_SECONDS = 15.0


async def log_in(channel: AuthChannel) -> None:
    """Send a credential. Whether the server accepts it shows only when we attach."""
    await channel.send(await _credential())


async def _credential() -> bytes:
    # mount(8) gives its helpers no PATH, so the usual folders are searched as well.
    program = shutil.which("munge") or shutil.which("munge", path=f"{os.defpath}:/usr/local/bin")
    if program is None:
        raise _failure("munge is not installed; install it, and give it the server's munge key")
    try:
        with trio.fail_after(_SECONDS):
            done = await trio.run_process(
                [program, "-n"], capture_stdout=True, capture_stderr=True, check=False
            )
    except trio.TooSlowError:
        raise _failure("munged does not answer (timed out); restart it") from None
    except OSError as error:
        raise _failure(f"{program} cannot be run ({error.strerror})") from None
    if done.returncode or not done.stdout.strip():
        said = " ".join(done.stderr.decode(errors="replace").split())[:200]
        raise _failure(f"munge failed ({said}); check that munged runs on this machine")
    return done.stdout.strip()


def _failure(reason: str) -> AuthError:
    return AuthError(f"the login needs a munge credential, but {reason}", is_final=False)
