"""Records rows and answers the open queries. It needs the package in sdk/python.

Run it as: APP_KEY=<64 hex digits> python3 app.py DEVICE.JSON DIR
"""

import os
import sys

import pawpaw

server, store = sys.argv[1:]
key = bytes.fromhex(os.environ["APP_KEY"])  # a real app keeps it in the platform's key store

with pawpaw.Device(store, server=server, schema="CREATE TABLE requests (network TEXT, ms INTEGER)", key=key) as device:
    device.append("requests", [{"network": "wifi", "ms": 87}, {"network": "wifi", "ms": 640}])
    # A real app calls device.run() once, and goes on with its work.
    for entry in device.check_in():
        print(repr(entry.query), entry.status, entry.reason)
