"""A small application for a ChirpStack network: python application.py [HOST] [PORT]

It counts the uplinks, and the gaps in each device's frame counter. It also plays the sensor of
device 0, and prints each of its messages that gets through. To give it a network:

    nomaemu run live-demo --watch --mqtt mqtt://127.0.0.1:1883
"""

import base64
import itertools
import json
import sys
import time
from collections import Counter

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

counts, last_frames, applications = Counter(), {}, set()


def on_uplink(client, data, message):
    uplink = json.loads(message.payload)
    device, frame = uplink["deviceInfo"]["deviceName"], uplink.get("fCnt", 0)
    applications.add(message.topic.split("/")[1])
    counts["received"] += 1
    counts["missing"] += max(frame - last_frames.get(device, frame) - 1, 0)
    last_frames[device] = frame
    if payload := base64.b64decode(uplink.get("data", "")):
        gateways = ", ".join(each["gatewayId"] for each in uplink["rxInfo"])
        print(f"device {device} says {payload!r}, heard by {gateways}")


def main(host="127.0.0.1", port=1883):
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("application/+/device/+/event/up", qos=1)
    client.on_message = on_uplink
    client.reconnect_delay_set(1, 1)
    client.connect_async(host, int(port))
    client.loop_start()
    for number in itertools.count(1):
        time.sleep(10)
        if not client.is_connected():
            print(f"waiting for the broker at {host}:{port}")
            continue
        print(f"{counts['received']} uplinks so far, and {counts['missing']} missing")
        for name in list(applications):
            client.publish(f"nomaemu/{name}/device/0/send", f"hello {number}")


if __name__ == "__main__":
    main(*sys.argv[1:])
