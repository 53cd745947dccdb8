"""Presigns with boto3, offline: one JSON order a line in, one link a line out."""

import json
import sys

import boto3
from botocore.config import Config

for line in sys.stdin:
    order = json.loads(line)
    client = boto3.client(
        "s3",
        region_name=order["region"],
        endpoint_url=order["endpoint"],
        aws_access_key_id=order["id"],
        aws_secret_access_key=order["secret"],
        aws_session_token=order.get("token"),
        config=Config(signature_version=order.get("version", "s3v4"), s3={"addressing_style": order["style"]}),
    )
    operation = order["method"].lower() + "_object"
    print(client.generate_presigned_url(operation, Params=order["params"], ExpiresIn=order["ttl"]))
