"""A connection to an MQTT broker that is made once, with clear errors, and then kept up."""

import os
import socket
import ssl
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from nomaemu.scenarios.base import ScenarioError

BUFFERED = 10_000
"""The most messages that may wait for the broker's acknowledgement."""
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_CONNECT_S, _KEEPALIVE_S = 5.0, 10
_PATIENCE_S = 2.0
"""A broker that acknowledges nothing for this long is not waited for."""
_REJOINED_S = 1.0
"""After a broker's restart, its other clients get this long to subscribe again."""
_LOGIN = "Set NOMAEMU_MQTT_USERNAME and NOMAEMU_MQTT_PASSWORD, or check them."


def _client(url: str, authority: Path | None) -> tuple[Client, str, int]:
    """No error repeats the address, which may hold a password."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
        if parts.scheme not in _PORTS or not host or parts.path.strip("/") or parts.fragment:
            raise ValueError
    except (ValueError, KeyError):
        raise ScenarioError(
            "--mqtt: give mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS."
        ) from None
    client = Client(CallbackAPIVersion.VERSION2, f"nomaemu-{uuid.uuid4().hex[:12]}")
    user = unquote(parts.username or "") or os.environ.get("NOMAEMU_MQTT_USERNAME")
    password = unquote(parts.password or "") or os.environ.get("NOMAEMU_MQTT_PASSWORD")
    if user:
        client.username_pw_set(user, password)
    if parts.scheme == "mqtts":
        try:
            client.tls_set_context(ssl.create_default_context(cafile=authority))
        except OSError as error:
            raise ScenarioError(
                f"--mqtt-ca {authority}: {error.strerror}. Give a certificate in PEM."
            ) from None
    elif authority:
        raise ScenarioError("--mqtt-ca is for TLS. Give --mqtt mqtts://HOST:PORT.")
    return client, host, port


class Broker:
    """It subscribes to `topic`, and gives each message to `on_message` in a thread of its own."""

    def __init__(
        self,
        url: str,
        authority: Path | None,
        topic: str,
        on_message: Callable[[MQTTMessage], None],
        notice: Callable[[str], None],
    ) -> None:
        client, host, port = _client(url, authority)
        self._client, self._topic, self._notice = client, topic, notice
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self.offered = self.published = self.outages = self._accepted = 0
        self._joined = self._closing = False
        self._answered, self._refusal = threading.Event(), ""
        self._progress_s = 0.0
        client.connect_timeout = _CONNECT_S
        client.max_inflight_messages_set(0)
        client.reconnect_delay_set(1, 2)
        client.on_socket_open, client.on_connect = self._on_socket, self._on_connect
        client.on_subscribe, client.on_disconnect = self._on_subscribe, self._on_disconnect
        client.on_publish = self._on_publish
        client.on_message = lambda client, data, message: on_message(message)
        self._join(host, port)

    def _join(self, host: str, port: int) -> None:
        try:
            self._client.connect(host, port, _KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            self._refusal = f"{error.verify_message} Give its authority with --mqtt-ca FILE."
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            self._refusal = f"{reason}. Start the broker, or check the address and its scheme."
        else:
            self._client.loop_start()
            if not self._answered.wait(_CONNECT_S):
                self._refusal = "it does not answer as an MQTT broker. Check the port."
        if self._refusal:
            self.close()
            raise ScenarioError(
                f"--mqtt: cannot join the broker at {self.address}: {self._refusal}"
            )

    def _on_socket(self, client: Client, data: Any, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(self, client: Client, data: Any, flags: Any, reason: Any, more: Any) -> None:
        if reason.is_failure:
            self._refuse(f"{reason}. {_LOGIN}")
            return
        client.subscribe(self._topic, qos=1)
        if self.outages:  # What has waited goes out once this returns.
            time.sleep(_REJOINED_S)

    def _on_subscribe(self, client: Client, data: Any, mid: int, reasons: Any, more: Any) -> None:
        if reasons[0].is_failure:
            self._refuse(f"it forbids subscribing to {self._topic}. Allow that in its ACL.")
        if self.outages:
            self._notice(f"the broker at {self.address} is back")
        self._joined, self._progress_s = True, time.monotonic()
        self._answered.set()

    def _refuse(self, reason: str) -> None:
        if not self._answered.is_set():
            self._refusal = reason
            self._answered.set()

    def _on_disconnect(self, client: Client, data: Any, flags: Any, reason: Any, more: Any) -> None:
        self._refuse("it closed the connection. If it wants TLS, use mqtts://.")
        if self._joined and not self._closing:
            self.outages += 1
            self._notice(
                f"the broker at {self.address} has gone. Up to {BUFFERED:,} uplinks wait for it."
            )
        self._joined = False

    def _on_publish(self, client: Client, data: Any, mid: int, reason: Any, more: Any) -> None:
        self.published += 1
        self._progress_s = time.monotonic()

    def _wait_for_room(self, most: int) -> bool:
        """Waits while the broker works the buffer down to `most`. Returns whether it has."""
        while (waiting := self._accepted - self.published) > most:
            if not self._joined or time.monotonic() - self._progress_s > _PATIENCE_S:
                return False
            time.sleep(0.005)
        if not waiting:
            self._progress_s = time.monotonic()
        return True

    def publish(self, topic: str, payload: bytes) -> None:
        """A message that finds the buffer full, and the broker gone or stuck, is dropped."""
        self.offered += 1
        if not self._wait_for_room(BUFFERED - 1):
            return
        try:
            outcome = self._client.publish(topic, payload, qos=1).rc
        except ValueError:  # An id has made the topic too long.
            return
        self._accepted += outcome != MQTTErrorCode.MQTT_ERR_QUEUE_SIZE

    def close(self) -> None:
        if not self._closing:
            self._wait_for_room(0)
            self._closing = True
            self._client.disconnect()
            self._client.loop_stop()
