"""A writer of OLE2 files, by Microsoft's [MS-CFB], since olefile only reads them."""

import struct

_END, _FREE, _FAT = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
_SECTOR, _MINI = 4096, 64


def _chained(data, size, body, table):
    """Append data as a chain of sectors, and return its first."""
    first, count = len(table), -(-len(data) // size)
    table += [*range(first + 1, first + count), _END][:count]
    body += data.ljust(count * size, b"\0")
    return first if count else _END


def write_ole(path, streams):
    body, fat, mini_body, mini_fat = bytearray(), [], bytearray(), []
    entries = {"": {"kind": 5}}
    for name, data in streams.items():
        parts = name.split("/")
        for n in range(1, len(parts) + 1):
            own, parent = "/".join(parts[:n]), entries["/".join(parts[: n - 1])]
            if own not in entries:  # Its elder siblings hang from it.
                entries[own] = {"kind": 1, "right": parent.get("child", _FREE)}
                parent["child"] = len(entries) - 1
        where = (_MINI, mini_body, mini_fat) if len(data) < 4096 else (_SECTOR, body, fat)
        entries[name] |= {"kind": 2, "start": _chained(data, *where), "size": len(data)}
    entries[""] |= {"start": _chained(mini_body, _SECTOR, body, fat), "size": len(mini_body)}
    packed = struct.pack(f"<{len(mini_fat)}I", *mini_fat)
    mini_count = -(-len(packed) // _SECTOR)
    mini_start = _chained(packed.ljust(mini_count * _SECTOR, b"\xff"), _SECTOR, body, fat)
    listing = b""
    for name, entry in entries.items():
        title = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        links = _FREE, entry.get("right", _FREE), entry.get("child", _FREE)
        listing += struct.pack("<64sHBB3I", title, len(title) + 2, entry["kind"], 1, *links)
        listing += struct.pack("<36xIQ", entry.get("start", 0), entry.get("size", 0))
    start = _chained(listing, _SECTOR, body, fat)
    own = range(len(fat), len(fat) + -(-len(fat) // (_SECTOR // 4 - 1)))
    body += struct.pack(f"<{own.stop}I", *fat, *[_FAT] * len(own)).ljust(
        len(own) * _SECTOR, b"\xff"
    )
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 4, 0xFFFE, 12, 6)
    counts = -(-len(listing) // _SECTOR), len(own), start, 0, 4096, mini_start, mini_count, _END, 0
    header += struct.pack("<118I", *counts, *own, *[_FREE] * (109 - len(own)))
    path.write_bytes(header.ljust(_SECTOR, b"\0") + body)
    return path
