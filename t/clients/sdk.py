"""Signs with the vendors' Python SDKs: one JSON order a line in, one link a line out."""

import datetime
import json
import sys
from pathlib import Path

from akamai.edgeauth import EdgeAuth
from botocore.signers import CloudFrontSigner
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding


def cloudfront(order):
    key = serialization.load_pem_private_key(Path(order["keyFile"]).read_bytes(), None)
    is_ec = isinstance(key, ec.EllipticCurvePrivateKey)
    scheme = [ec.ECDSA(hashes.SHA1())] if is_ec else [padding.PKCS1v15(), hashes.SHA1()]
    signer = CloudFrontSigner(order["keyName"], lambda message: key.sign(message, *scheme))
    start, end = (
        datetime.datetime.fromtimestamp(order[name], datetime.UTC) if name in order else None
        for name in ("start", "expires")
    )
    if not order.keys() & {"resource", "start", "ip"}:
        return signer.generate_presigned_url(order["url"], date_less_than=end)
    policy = signer.build_policy(order.get("resource", order["url"]), end, start, order.get("ip"))
    return signer.generate_presigned_url(order["url"], policy=policy)


def akamai(order):
    auth = EdgeAuth(
        key=order["key"],
        algorithm=order.get("hash", "sha256"),
        salt=order.get("salt"),
        ip=order.get("ip"),
        payload=order.get("data"),
        session_id=order.get("id"),
        start_time=order.get("start"),
        end_time=order["expires"],
        escape_early=bool(order.get("escapeEarly")),
    )
    return auth.generate_acl_token(order["acl"]) if "acl" in order else auth.generate_url_token(order["path"])


for line in sys.stdin:
    print({"cloudfront": cloudfront, "akamai": akamai}[sys.argv[1]](json.loads(line)))
