"""H.264 over RTP (RFC 3550, RFC 6184), with the header extension that carries Parrot's metadata."""

import struct
from collections import Counter
from dataclasses import dataclass, field

from vslam_observer_ros.errors import InputError

_HEADER = struct.Struct(">BBHII")
_START_CODE = b"\0\0\0\1"
_RTCP = range(192, 224)  # second bytes, if it shares the port (RFC 5761)
_STAP_A, _FU_A = 24, 28
_EXTENDED, _PADDED, _FIRST_FRAGMENT, _LAST_FRAGMENT = 0x10, 0x20, 0x80, 0x40  # flags
_REORDER = 12  # packets that may overtake one before it is given up
_RESTART = 1000  # a sequence number this far off belongs to a new stream
_NEW_STREAM = 3  # such packets in a row, after which that stream is the one
MAX_UNIT_BYTES = 8 << 20


@dataclass
class Packet:
    """One RTP packet. ``extension`` includes its own four-byte header."""

    sequence: int
    timestamp: int
    source: int
    marker: bool
    extension: bytes
    payload: bytes


@dataclass
class AccessUnit:
    """One picture as an Annex B stream, less any NAL unit of which a part was lost."""

    timestamp: int  # 90 kHz
    data: bytearray = field(default_factory=bytearray)
    extension: bytes = b""
    whole: bool = True


def parse(datagram: bytes) -> Packet:
    """Reads a datagram as RTP."""
    if len(datagram) <= _HEADER.size or datagram[0] >> 6 != 2 or datagram[1] in _RTCP:
        raise InputError("not an RTP packet")
    flags, kind, sequence, timestamp, source = _HEADER.unpack_from(datagram)
    start = body = _HEADER.size + 4 * (flags & 0x0F)
    if flags & _EXTENDED:
        body += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4], "big")
    end = len(datagram) - (datagram[-1] if flags & _PADDED else 0)
    if body >= end:
        raise InputError("an RTP packet is cut short")
    return Packet(
        sequence, timestamp, source, bool(kind & 0x80), datagram[start:body], datagram[body:end]
    )


class Depacketiser:
    """Datagrams in any order to access units in order. What is lost is counted in ``drops``."""

    def __init__(self, drops: Counter[str]) -> None:
        self._drops = drops
        self._source = self._next = self._strays = 0
        self._started = False
        self._held: dict[int, Packet] = {}
        self._unit: AccessUnit | None = None
        self._fragments: bytearray | None = None

    def add(self, datagram: bytes) -> list[AccessUnit]:
        """The access units that a datagram completes."""
        try:
            packet = parse(datagram)
        except InputError as error:
            self._drops[f"rtp: {error}"] += 1
            return []
        if not self._admit(packet):
            return []
        self._held[packet.sequence] = packet
        units: list[AccessUnit] = []
        while self._next in self._held or len(self._held) > _REORDER:
            sequence = min(self._held, key=lambda number: (number - self._next) % 2**16)
            if lost := (sequence - self._next) % 2**16:
                self._drops["rtp: packet lost"] += lost
            self._next = (sequence + 1) % 2**16
            self._assemble(self._held.pop(sequence), bool(lost), units)
        return units

    def _admit(self, packet: Packet) -> bool:
        ahead = (packet.sequence - self._next + 2**15) % 2**16 - 2**15
        if not self._started or packet.source != self._source or abs(ahead) > _RESTART:
            self._strays += 1
            if self._started and self._strays < _NEW_STREAM:
                self._drops["rtp: packet of another stream"] += 1
                return False
            self._source, self._next, self._started = packet.source, packet.sequence, True
            self._held, self._unit, self._fragments, ahead = {}, None, None, 0
        self._strays = 0
        if ahead < 0 or packet.sequence in self._held:
            self._drops["rtp: packet repeated or too late"] += 1
            return False
        return True

    def _assemble(self, packet: Packet, after_loss: bool, units: list[AccessUnit]) -> None:
        if self._unit and (
            self._unit.timestamp != packet.timestamp or len(self._unit.data) > MAX_UNIT_BYTES
        ):
            self._unit.whole &= not after_loss
            units.append(self._unit)
            self._unit = None
        if after_loss or self._unit is None:
            self._fragments = None
        self._unit = unit = self._unit or AccessUnit(packet.timestamp)
        unit.whole &= not after_loss
        unit.extension = unit.extension or packet.extension
        for nal in self._nal_units(packet.payload):
            unit.data += _START_CODE + nal
        if packet.marker:
            units.append(unit)
            self._unit = None

    def _nal_units(self, payload: bytes) -> list[bytes]:
        kind = payload[0] & 0x1F
        if kind == _STAP_A:
            found, at = [], 1
            while (
                0 < (size := int.from_bytes(payload[at : at + 2], "big")) <= len(payload) - at - 2
            ):
                found.append(payload[at + 2 : at + 2 + size])
                at += 2 + size
            return found
        if kind != _FU_A or len(payload) < 2:
            return [payload] if 0 < kind < _STAP_A else []
        if payload[1] & _FIRST_FRAGMENT:
            self._fragments = bytearray([payload[0] & 0xE0 | payload[1] & 0x1F])
        if self._fragments is None or len(self._fragments) > MAX_UNIT_BYTES:
            return []
        self._fragments += payload[2:]
        if not payload[1] & _LAST_FRAGMENT:
            return []
        nal, self._fragments = bytes(self._fragments), None
        return [nal]
