"""Creates a bucket in a store on loopback, and fills it with boto3 from a JSON object of names and files."""

import json
import sys
from pathlib import Path

import boto3
from botocore.config import Config

port, key_id, secret, bucket = sys.argv[1:]
client = boto3.client(
    "s3",
    region_name="us-east-1",
    endpoint_url=f"http://127.0.0.1:{port}",
    aws_access_key_id=key_id,
    aws_secret_access_key=secret,
    config=Config(s3={"addressing_style": "path"}, request_checksum_calculation="when_required"),
)
client.create_bucket(Bucket=bucket)
for name, file in json.loads(sys.stdin.buffer.read()).items():
    client.put_object(Bucket=bucket, Key=name, Body=Path(file).read_bytes())
