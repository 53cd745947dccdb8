"""Gets links with requests: a URL, a tab and a Cookie header on each line in, a status on each line out."""

import sys

import requests

with requests.Session() as session:
    for line in sys.stdin:
        url, _, cookie = line.rstrip("\n").partition("\t")
        print(session.get(url, headers={"Cookie": cookie}, timeout=60).status_code)
