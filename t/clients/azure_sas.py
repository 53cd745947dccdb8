"""Signs with Azure's Python SDKs, offline: one JSON order a line in, one link a line out."""

import json
import sys
from datetime import UTC, datetime

from azure.storage import blob, filedatalake

for line in sys.stdin:
    order = json.loads(line)
    account, key, container, name = order["account"], order["key"], order["container"], order["name"]
    options = {"permission": order["sp"], **order.get("python", {})}
    for option in ("expiry", "start"):
        time = order.get(option)
        options[option] = datetime.fromtimestamp(time, UTC) if isinstance(time, int) else time
    if order["kind"] == "container":
        token = blob.generate_container_sas(account, container, account_key=key, **options)
    elif order["kind"] == "directory":
        token = filedatalake.generate_directory_sas(account, container, order["directory"], key, **options)
    elif order["kind"] == "file":
        token = filedatalake.generate_file_sas(account, container, *name.rsplit("/", 1), key, **options)
    elif order["kind"] == "account":
        token = blob.generate_account_sas(account, key, "o", **options)
    else:
        token = blob.generate_blob_sas(account, container, name, account_key=key, **options)
    print(blob.BlobClient(order["endpoint"], container, name).url + "?" + token)
