"""Debian's AMR-WB encoder and decoder, between 16-bit samples and RTP payloads of one frame (RFC 4867).

amr_wb.py encode|decode aligned|efficient [MODE]. Payloads are lines of hexadecimal. The encoder has DTX on.
"""

import ctypes
import sys

FRAME_OCTETS = 640
# Of each frame type: the nine modes, then comfort noise. The rest have none.
BITS = (132, 177, 253, 285, 317, 365, 397, 461, 477, 40, 0, 0, 0, 0, 0, 0)


def bits_of(octets: bytes) -> str:
    return "".join(f"{octet:08b}" for octet in octets)


def octets_of(bits: str) -> bytes:
    padded = bits + "0" * (-len(bits) % 8)
    return int(padded, 2).to_bytes(len(padded) // 8, "big")


def encode(is_aligned: bool, mode: int) -> None:
    library = ctypes.CDLL("libvo-amrwbenc.so.0")
    library.E_IF_init.restype = ctypes.c_void_p
    state, stored = ctypes.c_void_p(library.E_IF_init()), ctypes.create_string_buffer(64)
    while len(samples := sys.stdin.buffer.read(FRAME_OCTETS)) == FRAME_OCTETS:
        size = library.E_IF_encode(state, mode, ctypes.create_string_buffer(samples), stored, 1)
        frame = bits_of(stored.raw[:size])
        efficient = frame[:6] + frame[8 : 8 + BITS[int(frame[1:5], 2)]]
        print(octets_of("1111" + ("0000" + frame if is_aligned else efficient)).hex())


def decode(is_aligned: bool) -> None:
    library = ctypes.CDLL("libopencore-amrwb.so.0")
    library.D_IF_init.restype = ctypes.c_void_p
    state, samples = ctypes.c_void_p(library.D_IF_init()), ctypes.create_string_buffer(FRAME_OCTETS)
    for line in sys.stdin:
        bits = bits_of(bytes.fromhex(line))
        frame = bits[8:] if is_aligned else bits[4:10] + "00" + bits[10:]
        library.D_IF_decode(state, octets_of(frame).ljust(64, b"\0"), samples, 0)
        sys.stdout.buffer.write(samples.raw)


if sys.argv[1] == "encode":
    encode(sys.argv[2] == "aligned", int(sys.argv[3]))
else:
    decode(sys.argv[2] == "aligned")
