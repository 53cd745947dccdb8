"""Signs requests with botocore, offline: one JSON request a line in, one Authorization header a line out."""

import json
import sys

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.utils import percent_encode

for line in sys.stdin:
    wanted = json.loads(line)
    path = percent_encode(bytes.fromhex(wanted["pathHex"]), safe="/~")
    request = AWSRequest(wanted["method"], wanted["origin"] + path, wanted["headers"])
    # add_auth would read the clock, so its steps are taken one by one.
    request.context["timestamp"] = wanted["headers"]["X-Amz-Date"]
    signer = S3SigV4Auth(Credentials(wanted["id"], wanted["secret"]), "s3", wanted["region"])
    signature = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
    names = signer.signed_headers(signer.headers_to_sign(request))
    print(f"{path} AWS4-HMAC-SHA256 Credential={signer.scope(request)}, SignedHeaders={names}, Signature={signature}")
