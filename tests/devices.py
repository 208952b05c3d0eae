"""Small Modbus and MQTT servers on localhost, written apart from the libraries under test, with devices' habits."""

import os
import pty
import select
import socket
import struct
import threading
import time
import tty
from contextlib import suppress


class Listener:
    """Serves each connection on a thread, with `self.talk`."""

    def __init__(self, port=0):
        self.socket, self.links = socket.create_server(("127.0.0.1", port)), []
        self.port = self.socket.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                self.links.append(link := self.socket.accept()[0])
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                threading.Thread(target=self._serve, args=(link,), daemon=True).start()

    def _serve(self, link):
        with link, suppress(OSError, struct.error, IndexError):
            self.talk(link)

    def drop(self):
        while self.links:
            with suppress(OSError):
                self.links.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()
        self.drop()


class Relay(Listener):
    """Passes bytes on to another port on localhost, so that a test can cut the connection."""

    def __init__(self, target):
        self.target = target
        self.requests = bytearray()
        super().__init__()

    def talk(self, link):
        with socket.create_connection(("127.0.0.1", self.target)) as far:
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while True:
                for source in select.select([link, far], [], [])[0]:
                    if not (data := source.recv(2**16)):
                        return
                    if source is link:
                        self.requests += data
                    (far if source is link else link).sendall(data)


class Registers:
    """Holding registers, shared by every unit."""

    def __init__(self):
        self.values, self.writes = dict.fromkeys(range(64), 0), []
        self.functions, self.silent, self.refused, self.unreadable, self.busy = {3, 6, 16, 22}, set(), set(), set(), 0
        self.shown = {}  # what is read in place of a register's true value
        self.habit = lambda function, address: None  # it may wait, change a value, or give an exception's code

    def answer(self, unit, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        if unit in self.silent:
            return None
        if code := self.habit(function, address):
            return bytes([function | 0x80, code])
        self.busy -= 1
        is_wrong = address not in self.values or address in (self.unreadable if function == 3 else self.refused)
        if code := 6 if self.busy >= 0 else 1 if function not in self.functions else 2 * is_wrong:
            return bytes([function | 0x80, code])
        if function == 3:
            words = [(self.values | self.shown)[address + k] % 2**16 for k in range(count)]
            return struct.pack(f">BB{count}H", 3, 2 * count, *words)
        if function == 22:
            self.values[address] = self.values[address] & count | int.from_bytes(request[5:7]) & ~count
            self.writes.append((address, self.values[address]))
            return request
        for k, word in enumerate([count] if function == 6 else struct.unpack(f">{count}H", request[6:])):
            self.values[address + k] = word
            self.writes.append((address + k, word))
        return request[:5]

    def written(self, address):
        return [word for place, word in self.writes if place == address]


class ModbusTcp(Listener):
    def __init__(self, registers=None, port=0):
        self.registers = registers or Registers()
        super().__init__(port)
        self.url = f"modbus://127.0.0.1:{self.port}"

    def talk(self, link):
        while True:
            number, _, length, unit = struct.unpack(">HHHB", link.recv(7, socket.MSG_WAITALL))
            if answer := self.registers.answer(unit, link.recv(length - 1, socket.MSG_WAITALL)):
                link.sendall(struct.pack(">HHHB", number, 0, len(answer) + 1, unit) + answer)


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + struct.pack("<H", crc)


class ModbusRtu:
    """On a pseudo-terminal."""

    def __init__(self):
        self.registers, (self._near, self._far) = Registers(), pty.openpty()
        tty.setraw(self._far)
        self.url = f"modbus+rtu://{os.ttyname(self._far)}"
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while frame := os.read(self._near, 256):
                if with_crc(frame[:-2]) == frame and (answer := self.registers.answer(frame[0], frame[1:-2])):
                    os.write(self._near, with_crc(frame[:1] + answer))

    def close(self):
        os.close(self._far)
        os.close(self._near)


def _text(value):
    return struct.pack(">H", len(value.encode())) + value.encode()


def _packet(kind, body):
    length, left = b"", len(body)
    while not length or left:
        left, digit = divmod(left, 128)
        length += bytes([digit | 0x80 * bool(left)])
    return bytes([kind]) + length + body


class Broker(Listener):
    """MQTT 3.1.1 at QoS 0. It refuses a client that has no id."""

    def __init__(self, port=0):
        self.retained, self.published, self.subscribers, self.client_ids = {}, [], {}, []
        self.refusals = []  # the codes with which it answers the next connections
        super().__init__(port)
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def publish(self, topic, payload, retain=False):
        self.published.append((topic, str(payload)))
        if retain:
            self.retained[topic] = str(payload)
        for link in self.subscribers.get(topic, ()):
            with suppress(OSError):
                link.sendall(_packet(0x30, _text(topic) + str(payload).encode()))

    def sent(self, topic):
        return [payload for own, payload in self.published if own == topic]

    def _read(self, link):
        kind, length, shift = link.recv(1)[0], 0, 0
        while True:
            length |= ((digit := link.recv(1)[0]) & 0x7F) << shift
            shift += 7
            if not digit & 0x80:
                return kind, link.recv(length, socket.MSG_WAITALL) if length else b""

    def talk(self, link):
        def texts(body):
            while body:
                size = int.from_bytes(body[:2])
                yield body[2 : 2 + size].decode()
                body = body[2 + size :]

        body = self._read(link)[1]
        client_id, *rest = texts(body[10:])
        self.client_ids.append(client_id)
        link.sendall(bytes([0x20, 2, 0, self.refusals.pop() if self.refusals else 0 if client_id else 2]))
        will = rest[:2] if body[7] & 4 else None
        try:
            while (packet := self._read(link))[0] != 0xE0:
                kind, body = packet
                if kind >> 4 == 3:
                    topic = next(texts(body))
                    self.publish(topic, body[2 + len(topic.encode()) :].decode(), retain=kind & 1)
                elif kind == 0x82:
                    self.subscribers.setdefault(topic := next(texts(body[2:])), []).append(link)
                    if topic in self.retained:
                        link.sendall(_packet(0x31, _text(topic) + self.retained[topic].encode()))
                    link.sendall(_packet(0x90, body[:2] + b"\0"))
                else:
                    link.sendall(_packet(0xB0, body[:2]) if kind == 0xA2 else b"\xd0\0")
            will = None
        finally:
            if will:
                self.publish(*will, retain=True)


def soon(is_done, seconds=10):
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        time.sleep(0.01)
    return is_done()
