"""The files that bags are kept in: MCAP, SQLite and ROS 1. Each gives serialised messages.

A rosbag2's metadata.yaml is not needed, and a file that was cut short gives what it has.
"""

import heapq
import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import zstandard
from mcap.exceptions import RecordLengthLimitExceeded
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, ChunkIndex, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.messages import px4
from vslam_observer_ros.recordings.sqlite_salvage import salvage
from vslam_observer_ros.recordings.unpacking import (
    MAX_RECORD_BYTES,
    ZSTD,
    check_size,
    unpack,
    unpack_file,
)

# Its `timestamp` and `frame_id` are laid out as a header is.
_FOXGLOVE_VIDEO = "std_msgs/Header header\nuint8[] data\nstring format"
_FFMPEG_PACKET = """std_msgs/Header header
int32 width
int32 height
string encoding
uint64 pts
uint8 flags
bool is_bigendian
uint8[] data"""

Raw = tuple[str, int, Any]  # topic, time of arrival, bytes


@cache
def ros2_types() -> Typestore:
    """The standard messages, whose layout is the same in every distribution."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    store.register(
        get_types_from_msg(_FFMPEG_PACKET, "ffmpeg_image_transport_msgs/msg/FFMPEGPacket")
    )
    store.register(get_types_from_msg(_FOXGLOVE_VIDEO, "foxglove_msgs/msg/CompressedVideo"))
    return store


class Storage:
    """One file: its topics' ``types`` and ``counts``. Damage is told to ``note``."""

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self._definitions: dict[str, str] = {}  # by topic, where the file has them
        self._stores: dict[str, Typestore] = {}
        self._name, self._note = path.name, note
        self._path = self._unpacked(path) if path.suffix == ".zstd" else path
        try:
            self._index()
        except InputError:
            raise
        except Exception as error:  # each library has its own errors for damaged input
            raise InputError(f"cannot read {path}: {error or type(error).__name__}") from None

    def messages(self, topics: Collection[str]) -> Iterator[Raw]:
        """The messages of some topics in order of arrival, as far as the file is sound."""
        try:
            for topic, time, raw in self._messages([t for t in topics if t in self.types]):
                if raw[:4] == ZSTD:  # the recorder has compressed each message by itself
                    with suppress(zstandard.ZstdError):  # it is then counted as damaged
                        raw = unpack(raw, self._name)
                yield topic, time, raw
        except InputError:
            raise
        except Exception:
            self._cut_short()

    def deserialise(self, topic: str, raw: Any) -> Any:
        """A message."""
        if (kind := self.types[topic]) not in (px4.IMU, px4.GPS):
            return ros2_types().deserialize_cdr(raw, kind)
        if self._definitions.get(topic):  # each release and fork of px4_msgs has its own layout
            return px4.with_header(vars(self._own_types(topic).deserialize_cdr(raw, kind)))
        return px4.deserialise(kind, raw)

    def _own_types(self, topic: str) -> Typestore:
        """Only the definitions of topics that are read are ever parsed."""
        if topic not in self._stores:
            self._stores[topic] = store = get_typestore(Stores.EMPTY)
            store.register(get_types_from_msg(self._definitions[topic], self.types[topic]))
        return self._stores[topic]

    def _cut_short(self) -> None:
        self._note(f"{self._name} is cut short or damaged; using what is there")

    def _unpacked(self, path: Path) -> Path:
        self._scratch = TemporaryDirectory()
        target = Path(self._scratch.name, path.stem)
        try:
            unpack_file(path, target)
        except zstandard.ZstdError:
            self._cut_short()
        return target

    def _index(self) -> None:
        raise NotImplementedError

    def _messages(self, topics: list[str]) -> Iterator[Raw]:
        raise NotImplementedError


class Mcap(Storage):
    """Read through its index, or from the top if a power loss left it without one."""

    def _index(self) -> None:
        with self._path.open("rb") as file:
            reader, summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES), None
            try:
                summary = reader.get_summary()
            except Exception:
                self._cut_short()
        self._topics: dict[int, str] = {}  # by channel
        self._chunks: list[ChunkIndex] = []
        if summary and summary.statistics and summary.chunk_indexes:
            self._chunks = sorted(summary.chunk_indexes, key=lambda chunk: chunk.message_start_time)
            check_size(max(chunk.uncompressed_size for chunk in self._chunks), self._name)
            for key, channel in summary.channels.items():
                self._declare(channel, summary.schemas.get(channel.schema_id))
                self.counts[channel.topic] += summary.statistics.channel_message_counts.get(key, 0)
            return
        schemas = {}
        try:
            for record in self._records():
                if isinstance(record, Schema):
                    schemas[record.id] = record
                elif isinstance(record, Channel):
                    self._declare(record, schemas.get(record.schema_id))
                elif isinstance(record, Message):
                    self.counts[self._topics[record.channel_id]] += 1
        except InputError:
            raise
        except Exception:
            self._cut_short()

    def _declare(self, channel: Channel, schema: Schema | None) -> None:
        topic = self._topics[channel.id] = channel.topic
        self.types[topic] = schema.name if schema else "unknown"
        if schema and schema.encoding == "ros2msg" and topic not in self._definitions:
            self._definitions[topic] = schema.data.decode(errors="replace")

    def _records(self, chunk_at: int = 0) -> Iterator[Any]:
        """Yields every record of the file, or those of the chunk at an offset.

        The library would unpack a chunk of any size, so that is done here.
        """
        with self._path.open("rb") as file:
            file.seek(chunk_at)
            reader = StreamReader(
                file, bool(chunk_at), emit_chunks=True, record_size_limit=MAX_RECORD_BYTES
            )
            try:
                for record in reader.records:
                    if isinstance(record, Chunk):
                        data = unpack(record.data, self._name)
                        yield from breakup_chunk(replace(record, data=data, compression=""))
                    else:
                        yield record
                    if chunk_at:
                        return
            except RecordLengthLimitExceeded:  # which is damage, unless the file is that long
                file.seek(-8, os.SEEK_CUR)
                if (length := int.from_bytes(file.read(8), "little")) < self._path.stat().st_size:
                    check_size(length, self._name)
                raise

    def _messages(self, topics: list[str]) -> Iterator[Raw]:
        if keys := {key for key, topic in self._topics.items() if topic in topics}:
            for record in self._in_order(keys) if self._chunks else self._records():
                if isinstance(record, Message) and record.channel_id in keys:
                    yield self._topics[record.channel_id], record.log_time, record.data

    def _in_order(self, keys: set[int]) -> Iterator[Message]:
        """Yields the messages of some channels by their time, from chunks that may overlap."""
        waiting: list[tuple[int, int, int, Message]] = []
        for chunk in self._chunks:
            while waiting and waiting[0][0] < chunk.message_start_time:
                yield heapq.heappop(waiting)[-1]
            if not chunk.message_index_offsets or keys & chunk.message_index_offsets.keys():
                for k, record in enumerate(self._records(at := chunk.chunk_start_offset)):
                    if isinstance(record, Message) and record.channel_id in keys:
                        heapq.heappush(waiting, (record.log_time, at, k, record))
        yield from (entry[-1] for entry in sorted(waiting))


class Sqlite(Storage):
    """Read in order of time, or in the order written if it is damaged."""

    def _connect(self) -> "closing[sqlite3.Connection]":
        journal = Path(f"{self._path}-wal").exists()
        mode = "mode=ro" if journal else "immutable=1"
        connection = sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)
        connection.execute("PRAGMA writable_schema = ON")  # opens a file shorter than it claims
        return closing(connection)

    def _index(self) -> None:
        with self._connect() as database:
            rows = database.execute("SELECT id, name, type FROM topics").fetchall()
            self._names = {key: name for key, name, _ in rows}
            self.types = {name: kind for _, name, kind in rows}
            with suppress(sqlite3.DatabaseError):  # before Iron there is no such table
                query = (
                    "SELECT name, encoded_message_definition FROM topics JOIN message_definitions "
                    "ON type = topic_type WHERE encoding = 'ros2msg'"
                )
                self._definitions = dict(database.execute(query))
            try:
                keys = Counter(key for (key,) in database.execute("SELECT topic_id FROM messages"))
                database.execute("SELECT count(*) FROM messages WHERE timestamp >= 0").fetchone()
                self._sound = True
            except sqlite3.DatabaseError:
                keys, self._sound = Counter(key for key, _, _ in salvage(self._path)), False
                self._cut_short()
        self.counts = Counter({name: keys[key] for key, name in self._names.items()})

    def _messages(self, topics: list[str]) -> Iterator[Raw]:
        keys = [key for key, name in self._names.items() if name in topics]
        marks = ",".join("?" * len(keys))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks})"
        with self._connect() as database:
            rows = (
                database.execute(f"{query} ORDER BY timestamp", keys)
                if self._sound
                else salvage(self._path)
            )
            yield from ((self._names[key], time, raw) for key, time, raw in rows if key in keys)


class Ros1(Storage):
    """A .bag, whose messages are defined in the file itself."""

    def _reader(self) -> Any:
        from rosbags.rosbag1 import Reader

        return Reader(self._path)

    def _index(self) -> None:
        with self._reader() as reader:
            for chunk in reader.chunks.values():
                check_size(chunk.datasize, self._name)
            for connection in reader.connections:
                self.types[connection.topic] = connection.msgtype
                self.counts[connection.topic] += connection.msgcount
                self._definitions[connection.topic] = connection.msgdef.data

    def _messages(self, topics: list[str]) -> Iterator[Raw]:
        if topics:
            with self._reader() as reader:
                bounded = partial(unpack, name=self._name)  # in place of the library's own
                for at, chunk in reader.chunks.items():
                    reader.chunks[at] = chunk._replace(decompressor=bounded)
                wanted = [
                    connection for connection in reader.connections if connection.topic in topics
                ]
                for connection, time, raw in reader.messages(wanted):
                    yield connection.topic, time, raw

    def deserialise(self, topic: str, raw: Any) -> Any:
        """A message."""
        return self._own_types(topic).deserialize_ros1(raw, self.types[topic])


_KINDS: dict[str, type[Storage]] = {".mcap": Mcap, ".db3": Sqlite, ".bag": Ros1}


def storage_kind(path: Path) -> type[Storage] | None:
    """The class that reads a file, by its name."""
    return _KINDS.get(Path(path.name.removesuffix(".zstd")).suffix.lower())
