"""Calls the analyst's service, by the Connect protocol with JSON."""

from __future__ import annotations

import http.client
import ipaddress
import json
import re
import ssl
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Mapping
from typing import cast

from . import _wire
from ._config import Config, read_config
from ._errors import Error, ServerError

_SERVICE = "/pawpaw.analyst.v1.AnalystService/"
# What the protocol makes of an answer that is not its own, such as a proxy's.
_CODES = {401: "unauthenticated", 403: "permission_denied", 404: "unimplemented"}


class Connection:
    def __init__(self, source: Config) -> None:
        config = read_config(source, "analyst.json")
        address, token = config.get("address"), config.get("token")
        if config.get("version", 1) != 1:
            raise Error(f"the analyst.json has version {config['version']!r}, and this package reads 1")
        if token is None and "issuerKey" in config:
            raise Error("the config is a device.json\nhint: an analyst needs the analyst.json beside it")
        if not isinstance(address, str) or not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
            raise Error("the config needs an address and a token\nhint: `pawpaw serve` writes analyst.json into its --dir")
        self.address, self._token, self._local = address.rstrip("/"), token, _check_address(address)

    def _opener(self) -> urllib.request.OpenerDirector:
        # These handlers follow no redirect, which could carry the token to another host.
        opener = urllib.request.OpenerDirector()
        if self.address.lower().startswith("https:"):
            # Notebooks often switch off the checks of urllib's own context, to download a data set.
            opener.add_handler(urllib.request.HTTPSHandler(context=ssl.create_default_context()))
        else:
            opener.add_handler(urllib.request.HTTPHandler())
        if not self._local:
            opener.add_handler(urllib.request.ProxyHandler())
        return opener

    def call(self, method: str, request: Mapping[str, object], timeout: float) -> _wire.Response:
        headers = {"Content-Type": "application/json", "Connect-Protocol-Version": "1", "Authorization": "Bearer " + self._token}
        post = urllib.request.Request(self.address + _SERVICE + method, json.dumps(request).encode(), headers)
        server = post.host
        try:
            with self._opener().open(post, timeout=timeout) as response:
                status, body = response.status, response.read()
        except (OSError, http.client.HTTPException) as e:
            cause = e.reason if isinstance(e, urllib.error.URLError) else e
            # The proxy's handler puts its host, with no password, in the server's place.
            proxy = "" if post.host == server else f" through the proxy {post.host}"
            raise ServerError("unavailable", f"no answer from {self.address}{proxy}: {cause}", _hint(cause, bool(proxy))) from None
        try:
            answer = json.loads(body)
        except ValueError:
            answer = None
        if isinstance(answer, dict) and status == 200:
            return cast(_wire.Response, answer)
        if isinstance(answer, dict) and isinstance(answer.get("code"), str) and isinstance(answer.get("message"), str):
            message, _, hint = answer["message"].partition("\nhint: ")
            raise ServerError(answer["code"], message, hint)
        what = "a redirect, which is never followed" if status // 100 == 3 else "not Pawpaw's"
        message = f"no answer from {self.address}: the response, with HTTP status {status}, is {what}"
        raise ServerError(_CODES.get(status, "unavailable"), message, "check that this is the very address of `pawpaw serve`")


def _hint(cause: object, proxied: bool) -> str:
    if isinstance(cause, ssl.SSLCertVerificationError):
        if "mismatch" in cause.verify_message:
            return "use an address that the server's certificate names"
        if "expired" in cause.verify_message or "not yet valid" in cause.verify_message:
            return "check this machine's clock, or have the server's certificate renewed"
        return "to trust your own authority, name its certificate in SSL_CERT_FILE"
    if proxied:
        return "check HTTPS_PROXY, or name the server in NO_PROXY"
    if isinstance(cause, ssl.SSLError):
        return "check that the server has TLS at that port"
    return "check that `pawpaw serve` is running there"


def _check_address(address: str) -> bool:
    """Accepts an https URL, or an http one on loopback, and tells whether it is on loopback."""
    try:
        url = urllib.parse.urlsplit(address)
        if url.scheme not in ("http", "https") or not url.hostname or url.port == 0 or re.search(r"[^!-~]|[@?#]", address):
            raise ValueError
        url.hostname.encode("idna")  # as a socket will
    except ValueError:
        # It may hold a password, or be the token.
        hint = "write it in ASCII like https://fa.example.com, with no user name or password"
        raise Error(f"the server's address is not an http or https URL\nhint: {hint}") from None
    try:
        local = url.hostname == "localhost" or ipaddress.ip_address(url.hostname).is_loopback
    except ValueError:
        local = False
    if url.scheme == "http" and not local:
        raise Error(f"the server's address {address!r} needs https, because it is not on this machine")
    return local
