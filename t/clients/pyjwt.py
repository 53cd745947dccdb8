"""PyJWT: one JSON order a line in, one answer a line out. An order's key is a file."""

import json
import sys
from pathlib import Path

import jwt


def answer(order):
    key, alg = Path(order["key"]).read_bytes(), order["alg"]
    if "token" in order:
        claims = jwt.decode(order["token"], key, [alg], audience=order.get("audience"))
        return json.dumps({"header": jwt.get_unverified_header(order["token"]), "claims": claims})
    if "claims" in order:
        return jwt.encode(order["claims"], key, alg, order.get("header"))
    algorithm = jwt.get_algorithm_by_name(alg)
    return algorithm.to_jwk(algorithm.prepare_key(key))


for line in sys.stdin.buffer:
    print(answer(json.loads(line)))
