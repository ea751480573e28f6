"""CURVE keys, kept in ZeroMQ's certificate format."""

import os
import re
import struct
from pathlib import Path

import zmq
from zmq.utils import z85

from rtbf.errors import InputError
from rtbf.text import read_text


def write_key_file(path: Path) -> str:
    """Make a key pair in a new file that only its owner can read, and return the public key."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from None
    with os.fdopen(descriptor, "w") as file:
        file.write("# A ZeroMQ CURVE key pair. Share the public key only.\n")
        file.write(f'metadata\ncurve\n    public-key = "{public}"\n    secret-key = "{secret}"\n')
    return public


def read_key_file(path: Path) -> tuple[bytes, bytes]:
    """Return the public and the secret key, each as 40 characters of Z85."""
    text = read_text(path, ascii_suffices=True)
    found = re.search(r"""^\s*secret-key\s*=\s*["']([!-~]{40})["']""", text, re.MULTILINE)
    try:
        secret = z85.encode(z85.decode(found[1].encode())) if found else None
    except (KeyError, ValueError, struct.error):
        secret = None
    if secret is None:
        raise InputError(f"{path} holds no secret key; `rtbf ctl keygen` makes a key file")
    return zmq.curve_public(secret), secret
