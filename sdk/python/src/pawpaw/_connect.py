"""Calls the analyst's service, by the Connect protocol with JSON."""

from __future__ import annotations

import http.client
import ipaddress
import json
import re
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
        if not isinstance(address, str) or not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
            raise Error("the config needs an address and a token\nhint: `pawpaw serve` writes analyst.json into its --dir")
        self.address, self._token = address.rstrip("/"), token
        # These handlers follow no redirect, which could carry the token to another host.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())
        if not _check_address(address):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def call(self, method: str, request: Mapping[str, object], timeout: float) -> _wire.Response:
        headers = {"Content-Type": "application/json", "Connect-Protocol-Version": "1", "Authorization": "Bearer " + self._token}
        post = urllib.request.Request(self.address + _SERVICE + method, json.dumps(request).encode(), headers)
        try:
            with self._opener.open(post, timeout=timeout) as response:
                status, body = response.status, response.read()
        except (OSError, http.client.HTTPException) as e:
            raise self._no_answer("unavailable", getattr(e, "reason", e)) from e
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
        raise self._no_answer(_CODES.get(status, "unavailable"), f"the response, with HTTP status {status}, is {what}")

    def _no_answer(self, code: str, cause: object) -> ServerError:
        hint = "check that `pawpaw serve` is running there"
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            hint = "to trust your own authority, name its certificate in SSL_CERT_FILE"
        return ServerError(code, f"no answer from {self.address}: {cause}", hint)


def _check_address(address: str) -> bool:
    """Accepts an https URL, or an http one on loopback, and tells whether it is on loopback."""
    try:
        url = urllib.parse.urlsplit(address)
        if url.scheme not in ("http", "https") or not url.hostname or url.port == 0:
            raise ValueError
    except ValueError:
        raise Error(f"the server's address {address!r} is not an http or https URL") from None
    try:
        local = url.hostname == "localhost" or ipaddress.ip_address(url.hostname).is_loopback
    except ValueError:
        local = False
    if url.scheme == "http" and not local:
        raise Error(f"the server's address {address!r} needs https, because it is not on this machine")
    return local
