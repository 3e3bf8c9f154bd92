"""Config files, TLS, proxies and logins, and that no secret goes astray."""

from __future__ import annotations

import base64
import json
import ssl
import time
from pathlib import Path

import pytest
from kit import EAGER, PRIVATE, SCHEMA, Site, finish, openssl, python, stand_in

import pawpaw


@pytest.mark.parametrize("status", [302, 307])
def test_no_redirect_is_followed(status: int) -> None:
    paths = []

    def redirect(path: str) -> tuple[int, str]:
        paths.append(path)
        return status, ""

    with stand_in(redirect) as address, pytest.raises(pawpaw.ServerError, match="redirect"):
        pawpaw.Analyst({"address": address, "token": "t"}).status("q")
    assert paths == ["/pawpaw.analyst.v1.AnalystService/GetQuery"]


def test_bad_configs_are_refused_with_no_connection() -> None:
    good = {"address": "https://localhost", "token": "secret"}
    changes = [("address", "http://pawpaw.invalid", "needs https"), ("token", "secret\n", "a token"), ("version", "2", "version")]
    for address in ("file:///a", "https://localhost:port", "https://me:secret@localhost", "secret", "https://localhost/é", "https://a..b"):
        changes.append(("address", address, "not an http"))
    cases: list[tuple[str | dict[str, str], str]] = [({**good, field: value}, why) for field, value, why in changes]
    cases += [(str(good), "neither JSON nor"), ("secret", "neither JSON nor"), ('{"token": "secret",}', "no comma")]
    cases += [('{"token": "secret", "token": "t"}', "'token' twice"), ({"issuerKey": "00"}, "is a device.json"), ("no.json", "no.json")]
    for config, why in cases:
        with pytest.raises(pawpaw.Error, match=why) as caught:
            pawpaw.Analyst(config)
        assert "secret" not in str(caught.value)


def test_files_as_people_save_them(site: Site) -> None:
    folder = site.folder / "my files (é) #1?"
    folder.mkdir()
    texts = {"a.json": site.analyst_file.read_text(), "d.json": site.device_file.read_text(), "s.sql": "CREATE TABLE t (\n  größe)"}
    for encoding in ("utf-8-sig", "utf-16"):
        for name, text in texts.items():
            (folder / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
        schemas: list[str | Path] = [folder / "s.sql", str(folder / "s.sql"), "/* mine */ create table t (größe)"]
        for schema in schemas:
            pawpaw.Analyst(folder / "a.json").apply_schema(schema)
            with pawpaw.Device(folder, server=folder / "d.json", schema=schema) as device:
                device.append("t", größe=1)
    (folder / "s.sql").write_bytes(texts["s.sql"].encode("cp1252"))
    with pytest.raises(pawpaw.Error, match="save it as UTF-8"):
        pawpaw.Device(folder, server=site.device_file, schema=folder / "s.sql")


def test_tls_is_verified(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    openssl(tmp_path, "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1")
    monkeypatch.setattr(ssl, "_create_default_https_context", ssl._create_unverified_context)
    with Site(tmp_path, "--tls-cert", str(tmp_path / "cert.pem"), "--tls-key", str(tmp_path / "key.pem")) as site:
        with pytest.raises(pawpaw.ServerError, match="SSL_CERT_FILE"):
            site.analyst.apply_schema(SCHEMA)
        with pytest.raises(pawpaw.Error, match="certificate"):
            site.device().check_in()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        site.analyst.apply_schema(SCHEMA)
        with pytest.raises(pawpaw.ServerError, match="certificate names"):
            pawpaw.Analyst(site.analyst_file.read_text().replace("127.0.0.1", "localhost")).status("q")
        program = (
            f"import pawpaw, sys; print(pawpaw.Device(sys.argv[1], server=sys.argv[2], schema={SCHEMA!r}, schedule={EAGER}).check_in())"
        )
        assert finish(python(program, tmp_path / "other", site.device_file)) == "[]"


def test_a_proxy_is_named_and_is_not_used_for_loopback(site: Site, monkeypatch: pytest.MonkeyPatch) -> None:
    asked = []

    def refuse(path: str) -> tuple[int, str]:
        asked.append(path)
        return 403, ""

    with stand_in(refuse) as proxy:
        for name in ("http_proxy", "https_proxy"):
            monkeypatch.setenv(name, proxy.replace("//", "//me:secret@"))
        monkeypatch.setenv("no_proxy", "")
        site.analyst.apply_schema(SCHEMA)
        with pytest.raises(pawpaw.ServerError, match="(?s)through the proxy 127.0.0.1:.*403.*HTTPS_PROXY") as caught:
            pawpaw.Analyst({"address": "https://pawpaw.invalid", "token": "secret"}).status("q")
    assert asked == ["pawpaw.invalid:443"] and "secret" not in str(caught.value)


def test_a_login(tmp_path: Path) -> None:
    def encode(part: bytes) -> str:
        return base64.urlsafe_b64encode(part).decode().rstrip("=")

    def sign(expires: float) -> str:
        claims = {"iss": "app", "aud": "pawpaw", "sub": "user", "exp": int(expires)}
        signed = ".".join(encode(json.dumps(part).encode()) for part in ({"alg": "EdDSA"}, claims))
        (tmp_path / "signed").write_text(signed)
        return signed + "." + encode(openssl(tmp_path, "pkeyutl -sign -rawin -inkey key.pem -in signed"))

    openssl(tmp_path, "genpkey -algorithm ed25519 -out key.pem")
    openssl(tmp_path, "pkey -in key.pem -pubout -out public.pem")
    with Site(tmp_path, "--jwt-keys", str(tmp_path / "public.pem"), "--jwt-issuer", "app", "--jwt-audience", "pawpaw") as site:
        site.analyst.submit(PRIVATE)
        device, expired = site.device(), sign(time.time() - 3600)
        device.set_login(expired)
        with pytest.raises(pawpaw.Error, match="expired") as caught:
            device.check_in()
        assert expired not in str(caught.value)
        device.set_login(sign(time.time() + 3600) + "\n")
        assert [entry.status for entry in device.check_in()] == ["answered"]
