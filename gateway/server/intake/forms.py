"""Finds the model that an upload names in a form, without decoding the rest."""

import re
from urllib.parse import unquote_plus

_BOUNDARY = re.compile(r'boundary="?([^";]+)', re.IGNORECASE)
_MODEL_FIELD = re.compile(rb'(?i:content-disposition:.*;\s*name)=("model"|model\b)')
_MAX_PARTS = 1000
_MAX_HEAD_BYTES = 1024


def model_in_form(content_type: str, body: bytes) -> str | None:
    if content_type.lower().startswith("application/x-www-form-urlencoded"):
        field = re.search(rb"&model=([^&]{1,256})", b"&" + body)
        return unquote_plus(field[1].decode(errors="replace")) if field else None
    if not (boundary := _BOUNDARY.search(content_type)):
        return None
    delimiter = b"\r\n--" + boundary[1].strip().encode(errors="surrogateescape")
    start = 0
    for _part in range(_MAX_PARTS):
        if (end := body.find(delimiter, start)) < 0:
            break
        head, _, value = body[start : min(end, start + _MAX_HEAD_BYTES)].partition(b"\r\n\r\n")
        if _MODEL_FIELD.search(head):
            return value.decode(errors="replace")
        start = end + len(delimiter)
    return None
