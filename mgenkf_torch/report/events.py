"""Writes TensorBoard event files, many scalars to a record.

`SummaryWriter` spends a record, a checksum and a queue hand-over on each scalar, which at this
library's cycle times would cost as much as the run.
"""

import io
import os
import re
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary


def plain_tag(name: str) -> str:
    """A user's name as one level of a tag; distinct names stay distinct."""
    return re.sub(r"[^\w\-]", lambda match: f"%{ord(match[0]):02X}", name)


def _diverging_palette() -> bytes:
    ramp = np.linspace(-1, 1, 64)[:, None]
    return (255 + np.abs(ramp) * (np.where(ramp < 0, [33, 102, 172], [178, 24, 43]) - 255)).astype(np.uint8).tobytes()


def _with_checksum(data: bytes) -> bytes:
    """TensorBoard's own record writer works this out in plain Python."""
    checksum = google_crc32c.value(data)
    return data + struct.pack("<I", ((checksum >> 15 | checksum << 17) + 0xA282EAD8) & 0xFFFFFFFF)


class EventFile:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        name = f"events.out.tfevents.{time.time_ns() // 10**9}.{time.time_ns() % 10**9:09d}.{os.getpid()}"
        self._file = (directory / name).open("wb")
        self.write_event(file_version="brain.Event:2")

    def write_event(self, **fields: Any) -> None:
        event = Event(wall_time=time.time(), **fields).SerializeToString()
        self._file.write(_with_checksum(struct.pack("<Q", len(event))) + _with_checksum(event))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        summary = Summary()
        for tag, value in values.items():
            summary.value.add(tag=tag, simple_value=value)
        self.write_event(step=step, summary=summary)

    def histogram(self, step: int, tag: str, counts: np.ndarray) -> None:
        """`counts[k]` values equal to k."""
        values = np.arange(len(counts))
        moments = {"num": counts.sum(), "sum": counts @ values, "sum_squares": counts @ values**2}
        histogram = HistogramProto(min=-0.5, max=len(counts) - 0.5, bucket_limit=values + 0.5, bucket=counts, **moments)
        self.write_event(step=step, summary=Summary(value=[Summary.Value(tag=tag, histo=histogram)]))

    def heat_map(
        self, step: int, tag: str, values: np.ndarray, limit: float | None = None, most: tuple[int, int] = (160, 320)
    ) -> None:
        """A matrix in blue (negative), white and red (positive), with its first row at the bottom."""
        values = np.nan_to_num(values[:: -(-len(values) // most[0]), :: -(-values.shape[1] // most[1])])
        levels = (31.5 + 31.5 * (values / (limit or np.abs(values).max() or 1)).clip(-1, 1)).round().astype(np.uint8)
        image = Image.fromarray(levels[::-1])
        image.putpalette(_diverging_palette())
        content = io.BytesIO()
        image.save(content, "PNG", compress_level=3)
        height, width = levels.shape
        png = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=content.getvalue())
        self.write_event(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=png)]))

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()
