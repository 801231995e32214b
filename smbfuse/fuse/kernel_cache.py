"""Tells the kernel to drop what it has cached."""

import contextlib

import pyfuse3
import trio


class Invalidator:
    def __init__(self) -> None:
        self.maps_direct_files = False
        self.is_mounted = False
        self._threads = 0

    def drop_attributes(self, number: int) -> None:
        if self.is_mounted:
            # The kernel may have forgotten the inode already.
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(number, attr_only=True)

    async def drop_data(self, number: int) -> None:
        if not self.is_mounted:
            return
        # It waits for requests that only the trio thread can answer.
        token = trio.lowlevel.current_trio_token()
        done = trio.Event()

        def finish() -> None:
            self._threads -= 1
            done.set()

        def deliver(_: object) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(finish)

        self._threads += 1
        trio.lowlevel.start_thread_soon(lambda: pyfuse3.invalidate_inode(number), deliver)
        await done.wait()

    async def stop(self) -> None:
        """Wait for the threads, which use the session and so must end before it does."""
        self.is_mounted = False
        while self._threads:
            await trio.sleep(0.005)
