"""Protects and unprotects RTCP with libsrtp, which knows no MKI.

Usage: libsrtp.py KEY_AND_SALT. Each line of input is `protect HEX` or `unprotect HEX`, and is answered in hexadecimal.
"""

import sys

from pylibsrtp import Policy, Session


def session(direction: int) -> Session:
    key = bytes.fromhex(sys.argv[1])
    return Session(Policy(key=key, ssrc_type=direction, srtp_profile=Policy.SRTP_PROFILE_AEAD_AES_128_GCM))


if __name__ == "__main__":
    outbound, inbound = session(Policy.SSRC_ANY_OUTBOUND), session(Policy.SSRC_ANY_INBOUND)
    for line in sys.stdin:
        verb, packet = line.split()
        act = outbound.protect_rtcp if verb == "protect" else inbound.unprotect_rtcp
        print(act(bytes.fromhex(packet)).hex(), flush=True)
