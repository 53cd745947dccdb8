"""Signs with Google's SDK, offline: one JSON order a line in, one link a line out."""

import datetime
import functools
import json
import sys

from google.cloud import storage
from google.oauth2.service_account import Credentials

# Loading a private key is slow, so each file is read once.
credentials_from = functools.cache(Credentials.from_service_account_file)

for line in sys.stdin:
    order = json.loads(line)
    client = storage.Client(project="example", credentials=credentials_from(order["key"]))
    domain = {"bucket_bound_hostname" if order.get("domain") else "api_access_endpoint": order["endpoint"]}
    blob = client.bucket(order["bucket"]).blob(order["name"])
    link = blob.generate_signed_url(
        version=order.get("version"),
        expiration=datetime.timedelta(seconds=order["ttl"]),
        method=order["method"],
        content_type=order.get("type"),
        response_disposition=order.get("disposition"),
        headers=order.get("headers"),
        query_parameters=order.get("query"),
        **domain,
    )
    print(link)
