"""What can be seen of an image, a sound or a file without decoding it."""

import binascii
import struct
from typing import Any, NamedTuple

from gateway.dialects.fields import mapping
from gateway.dialects.unknown import MEDIA_WORDS

_HEAD_CHARACTERS = 256 << 10  # A photo's size comes after its thumbnail and colour profile.
_MAX_SEGMENTS = 32
_JPEG_FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


class Medium(NamedTuple):
    kind: str
    pixels: int = 0  # Where the body holds an image in a known format.
    encoded_bytes: int = 0  # Where it holds anything else, and not just a link.


def read_medium(part: dict[str, Any], part_type: str) -> Medium:
    kind = next(word for word in MEDIA_WORDS if word in part_type)
    values = [each for value in part.values() for each in mapping(value).values() or (value,)]
    if "low" in values:  # OpenAI's `detail`, which asks for a thumbnail.
        return Medium(f"small {kind}")
    data = max((each for each in values if isinstance(each, str)), key=len, default="")
    start = data.find(",", 0, 256) + 1
    if not start and ":" in data[:16]:
        return Medium(kind)
    if pixels := _pixels(data[start : start + _HEAD_CHARACTERS]):
        return Medium(kind, pixels)
    return Medium(kind, 0, len(data))


def _pixels(encoded: str) -> int:
    try:
        encoded = encoded.replace("\n", "").replace("\r", "")
        width, height = _dimensions(binascii.a2b_base64(encoded[: len(encoded) // 4 * 4]))
    except (ValueError, struct.error):
        return 0
    return width * height


def _dimensions(head: bytes) -> tuple[int, ...]:
    if head.startswith(b"\x89PNG"):
        return struct.unpack_from(">II", head, 16)
    if head.startswith(b"GIF8"):
        return struct.unpack_from("<HH", head, 6)
    if head.startswith(b"WEBPVP8", 8):
        return _of_webp(head)
    place = 2
    for _ in range(_MAX_SEGMENTS if head.startswith(b"\xff\xd8") else 0):
        marker, length = struct.unpack_from(">xBH", head, place)
        if marker in _JPEG_FRAMES:
            return struct.unpack_from(">HH", head, place + 5)
        place += 1 if marker == 0xFF else 2 + length
    return 0, 0


def _of_webp(head: bytes) -> tuple[int, ...]:
    if head[15:16] == b"X":
        return tuple(1 + int.from_bytes(head[at : at + 3], "little") for at in (24, 27))
    if head[15:16] == b"L":
        (bits,) = struct.unpack_from("<I", head, 21)
        return 1 + (bits & 0x3FFF), 1 + (bits >> 14 & 0x3FFF)
    return tuple(each & 0x3FFF for each in struct.unpack_from("<HH", head, 26))
