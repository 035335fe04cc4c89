import shutil
import subprocess

import pytest


def self_signed(folder):
    """The files of a certificate for 127.0.0.1 and of its key."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    cert, key = folder / "cert.pem", folder / "key.pem"
    request = ["req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=test"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *request, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key
