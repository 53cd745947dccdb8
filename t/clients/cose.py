"""PyPI's cwt: one JSON order a line in, one answer a line out. An order's key is a file."""

import base64
import json
import sys
from pathlib import Path

import cwt


def answer(order):
    material, alg, kid = Path(order["key"]).read_bytes(), order["alg"], order["kid"]
    if alg == "HS256":
        key = cwt.COSEKey.from_symmetric_key(material, alg=alg, kid=kid)
    else:
        key = cwt.COSEKey.from_pem(material, alg=alg, kid=kid)
    if "token" in order:
        return cwt.decode(base64.urlsafe_b64decode(order["token"] + "=="), key)[312][3][0]
    token = cwt.encode({4: order["exp"], 312: {3: {0: order["path"]}}}, key)
    return base64.urlsafe_b64encode(token).decode().rstrip("=")


for line in sys.stdin.buffer:
    print(answer(json.loads(line)))
