"""A TCP relay, in a process of its own, that delays and breaks connections on command."""

import collections
import contextlib
import select
import socket
import subprocess
import sys
import time

CHUNK = 1 << 20
# Per direction. Far more than any client keeps in flight, so that delay limits no bandwidth.
MAX_QUEUED = 128 << 20


class Relay:
    """Forwards `port` to `target_port`, adding `delay` seconds to each round trip."""

    def __init__(self, target_port, delay=0.0, *, host="127.0.0.1", port=0):
        self.host = host
        self._arguments = [str(each) for each in (host, port, target_port, delay)]

    def __enter__(self):
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # Else glibc maps each buffer anew, and the faults cost more than the copying.
            env={"MALLOC_MMAP_THRESHOLD_": str(16 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)},
        )
        self.port = int(self._process.stdout.readline())
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()

    def _ask(self, command):
        print(command, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())

    def reset(self):
        """Reset every connection. What is on its way is lost."""
        self._ask("reset")

    def stall(self):
        """Hold all data until `resume`."""
        self._ask("stall")

    def black_hole(self):
        """Swallow all data on today's connections for ever, and on new ones made until `resume`."""
        self._ask("black_hole")

    def cut(self):
        """Reset every connection, and each new one until `resume`."""
        self._ask("cut")

    def lose_replies(self):
        """Pass on requests but swallow replies, on today's connections, until they end."""
        self._ask("lose_replies")

    def resume(self):
        self._ask("resume")

    def round_trips(self):
        """The longest chain so far of requests that were each sent after an earlier one's reply."""
        return self._ask("round_trips")

    def bytes_down(self):
        return self._ask("bytes_down")

    def bytes_up(self):
        return self._ask("bytes_up")


class _End:
    """One socket, and what is to be sent on it."""

    def __init__(self, connection, is_client):
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self.is_client = connection, is_client
        self.fileno = connection.fileno
        self.queue = collections.deque()
        self.queued = 0
        self.has_ended = False
        self.is_dead = False
        self.is_muted = False


class _Server:
    def __init__(self, host, port, target_port, delay):
        self.listener = socket.create_server((host, int(port)))
        self.target = "127.0.0.1", int(target_port)
        self.half_delay = float(delay) / 2
        self.ends = set()
        self.mode = "resume"
        # The deepest request that the server has seen, and the deepest reply that the client has.
        self.depth = {False: 0, True: 0}
        self.bytes_to_client = {False: 0, True: 0}

    def run(self):
        print(self.listener.getsockname()[1], flush=True)
        while True:
            now = time.monotonic()
            ends = [] if self.mode == "stall" else list(self.ends)
            waiting = [end for end in ends if end.queue]
            pause = min((e.queue[0][0] - now for e in waiting if e.queue[0][0] > now), default=None)
            readers = [end for end in ends if not end.has_ended and end.peer.queued < MAX_QUEUED]
            writers = [end for end in waiting if end.queue[0][0] <= now]
            readable, _, _ = select.select([*readers, self.listener, sys.stdin], writers, [], pause)
            for source in readable:
                if source is sys.stdin:
                    self.obey(sys.stdin.readline().strip())
                elif source is self.listener:
                    self.accept()
                elif source in self.ends:
                    self.receive(source)
            for end in ends:
                if end in self.ends and self.mode != "stall":
                    self.send(end)

    def obey(self, command):
        if not command:
            sys.exit()
        if command in ("reset", "cut"):
            self.mode = "cut" if command == "cut" else self.mode
            while self.ends:
                self.close(next(iter(self.ends)), reset=True)
        elif command == "lose_replies":
            for end in self.ends:
                end.is_muted = not end.is_client
        elif command in ("stall", "black_hole", "resume"):
            self.mode = command
        if command == "black_hole":
            for end in self.ends:
                end.is_dead, end.queued = True, 0
                end.queue.clear()
        counts = {"bytes_down": self.bytes_to_client[True], "bytes_up": self.bytes_to_client[False]}
        print(counts.get(command, self.depth[True]), flush=True)

    def accept(self):
        client, _ = self.listener.accept()
        if self.mode == "cut":
            client.close()
            return
        try:
            server = socket.create_connection(self.target)
        except OSError:
            client.close()
            return
        near, far = _End(client, True), _End(server, False)
        near.peer, far.peer = far, near
        near.is_dead = far.is_dead = self.mode == "black_hole"
        self.ends |= {near, far}

    def receive(self, end):
        try:
            data = end.socket.recv(CHUNK)
            # A delayed ACK from here would add 40 ms for a server that uses Nagle's algorithm.
            end.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        end.has_ended = not data
        if end.is_muted and data:
            return
        if not end.is_dead:
            depth = self.depth[True] + 1 if end.is_client else self.depth[False]
            end.peer.queue.append([time.monotonic() + self.half_delay, memoryview(data), depth])
            end.peer.queued += len(data)
        elif end.has_ended and end.is_client:
            # A real server would notice too, in the end, through its keep-alives.
            self.close(end, reset=True)

    def send(self, end):
        while end.queue and end.queue[0][0] <= time.monotonic():
            _, data, depth = item = end.queue[0]
            if not data:
                return self.close(end, reset=False)
            try:
                sent = end.socket.send(data)
            except BlockingIOError:
                return None
            except OSError:
                return self.close(end, reset=True)
            self.depth[end.is_client] = max(self.depth[end.is_client], depth)
            end.queued -= sent
            self.bytes_to_client[end.is_client] += sent
            item[1] = data[sent:]
            if item[1]:
                return None
            end.queue.popleft()
        return None

    def close(self, end, reset):
        for each in (end, end.peer):
            self.ends.discard(each)
            if reset:
                with contextlib.suppress(OSError):
                    each.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
            each.socket.close()


if __name__ == "__main__":
    _Server(*sys.argv[1:]).run()
