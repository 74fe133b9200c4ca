"""The HTTP API, as a billing system uses it."""

import contextlib
import http.client
import json
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlencode

import pytest

from conftest import need_tools
from conftest import weir as run_weir
from small_isp import CONFIG, plan, small_isp
from weirlab.appliance import free_port, wait_for

EXAMPLE = {
    "name": "1 Mill Lane",
    "parent": "Hill AP 1",
    "addresses": ["192.0.2.10"],
    "download": {"max_bps": 50_000_000, "min_bps": 0},
    "upload": {"max_bps": 10_000_000},
}
RATES = {"download": {"max_bps": 5_000_000}, "upload": {"max_bps": 1_000_000}}
TLS = 'certificate_file = "api.pem"\nkey_file = "api.key"\n'
MAX_CLIENTS = 128


class Client:
    """One connection. Calling it gives a request's status and JSON."""

    def __init__(self, port, token, source="127.0.0.1", trusted=None):
        options = {"timeout": 60, "source_address": (source, 0)}
        if trusted:
            context = ssl.create_default_context(cafile=trusted)
            self.http = http.client.HTTPSConnection("127.0.0.1", port, context=context, **options)
        else:
            self.http = http.client.HTTPConnection("127.0.0.1", port, **options)
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def __call__(self, method, path, body=None):
        body = json.dumps(body) if isinstance(body, dict | list) else body
        self.http.request(method, f"/api/v1/{path}", body, self.headers)
        self.reply = self.http.getresponse()
        assert self.reply.getheader("Content-Type") == "application/json"
        return self.reply.status, json.load(self.reply)

    def ok(self, method, path, body=None):
        status, result = self(method, path, body)
        assert status == 200, result
        return result

    def everything(self):
        return self.ok("GET", "subscribers"), self.ok("GET", "sites")


def web(port, more=""):
    return f'[web]\nlisten = "127.0.0.1:{port}"\n{more}'


def add_token(weir, name, role="admin"):
    return weir.ask("token", "add", name, "--role", role)["token"]


@pytest.fixture(scope="module")
def port():
    return free_port()


@pytest.fixture(scope="module")
def weir(port):
    with small_isp(web(port)) as weir, weir:
        yield weir


@pytest.fixture(scope="module")
def token(weir):
    return add_token(weir, "billing")


@pytest.fixture
def api(port, token):
    """Whatever a test sets is taken back after it."""
    yield Client(port, token)
    api = Client(port, token)
    for kind, key in [("subscribers", "id"), ("sites", "name")]:
        for one in api.ok("GET", kind)[kind]:
            if one["source"] == "operator":
                api.ok("DELETE", f"{kind}/{quote(one[key], safe='')}")


def test_a_subscriber_is_put_read_changed_and_deleted_on_one_connection(weir, api):
    put = api.ok("PUT", "subscribers/c1", EXAMPLE)
    connection = api.http.sock
    assert (put["name"], put["sites"]) == ("1 Mill Lane", ["Hill", "Hill AP 1"])
    assert (plan(put), put["prefixes"], put["source"]) == ((50, 10), ["192.0.2.10/32"], "operator")
    assert put.pop("warnings") == []
    assert api.ok("GET", "subscribers/c1") == weir.ask("subscriber", "c1") == put
    assert "token billing from 127.0.0.1" in weir.log

    changed = api.ok("PUT", "subscribers/c1", {"download": {"max_bps": 1e8}})
    assert (plan(changed), changed["name"]) == ((100, 10), "1 Mill Lane")
    for alias in ["192.0.2.10", "1%20Mill%20Lane", "C1"]:
        assert api("GET", f"subscribers/{alias}")[0] == 404, "only the ID names it"
    api.ok("DELETE", "subscribers/c1")
    assert api("GET", "subscribers/c1")[0] == api("DELETE", "subscribers/c1")[0] == 404
    assert api.http.sock is connection


def test_curl_boosts_a_site_and_takes_it_back(port, token, api):
    need_tools("curl")

    def curl(*words):
        line = ["curl", "-sSf", "--noproxy", "*", "-H", f"Authorization: Bearer {token}", *words]
        url = f"http://127.0.0.1:{port}/api/v1/sites/Hill%20AP%201"
        return json.loads(subprocess.check_output([*line, url], timeout=60))

    site = curl("-X", "PUT", "-d", '{"download": {"max_bps": 200000000}, "for_seconds": 3600}')
    assert (plan(site), site["parent"]) == ((200, 100), "Hill")
    assert 0 < site["origins"]["download.max_bps"]["seconds_left"] <= 3600
    curl("-X", "DELETE")
    assert plan(curl()) == (100, 100)
    assert api("GET", "sites/Dale")[0] == 404


def test_odd_ids_are_put_and_paged_through(api):
    odd = ["olt1/0/3", "a b+c", "Zoë 東京", "50%", "q?x=1&y#z", "/ends/", "%2F", '"<b>"']
    for id in odd:
        assert api.ok("PUT", f"subscribers/{quote(id, safe='')}", RATES)["id"] == id
    assert api.ok("GET", "subscribers/olt1/0/3?at_once=true")["id"] == "olt1/0/3"
    pages = [api.ok("GET", "subscribers?limit=1")]
    while after := pages[-1]["next"]:
        pages.append(api.ok("GET", "subscribers?" + urlencode({"limit": 1, "after": after})))
    ids = [[one["id"] for one in page["subscribers"]] for page in pages]
    assert ids == [[id] for id in sorted([*odd, "anna", "bo"])]
    assert {page["total"] for page in pages} == {10}


def test_a_batch_applies_whole_or_not_at_all(api):
    edits = [{"set_site": {"name": "Dale", "to": RATES}}]
    for n in range(500):
        to = {**RATES, "parent": "Dale", "addresses": [f"2001:db8:{n:x}::/48"]}
        edits.append({"set_subscriber": {"id": f"d{n}", "to": to}})
    before = api.everything()
    for last, field in [
        ({"set_subscriber": {"id": "bo", "to": {"parent": "Nowhere"}}}, "parent"),
        ({"set_subscriber": {"id": "bo", "to": {"upload": {"max_bps": "1"}}}}, "upload.max_bps"),
        ({"remove_subscriber": {"id": "nobody"}}, "nobody"),
    ]:
        status, result = api("POST", "batch", {"edits": [*edits, last]})
        assert status == 422 and result["error"].startswith("edits[501]"), result
        assert field in result["error"] and api.everything() == before
    assert api.ok("POST", "batch", {"edits": edits})["edits"] == 501
    assert api.ok("GET", "subscribers?limit=1")["total"] == 502
    undo = [{"remove_subscriber": {"id": f"d{n}"}} for n in range(500)]
    api.ok("POST", "batch", {"edits": [*undo, {"remove_site": {"name": "Dale"}}]})
    assert api.everything() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_body_is_read_as_an_editor_saved_it(api, encoding):
    body = '{\r\n"name": "Café"\r\n}\r\n'.encode(encoding)
    assert api.ok("PUT", "subscribers/bo", body)["name"] == "Café"


BAD_INPUT = [
    ("PUT subscribers/bo", {"download": {"max_bps": "fast"}}, 422, "download.max_bps: "),
    ("PUT subscribers/bo", {"upload": {"min_bps": -1}}, 422, "upload.min_bps: "),
    ("PUT subscribers/bo", {"upload": {"max_bps": 1e30}}, 422, "upload.max_bps: "),
    ("PUT subscribers/bo", {"upload": {"max_bps": 2**64 - 1}}, 422, "upload.max_bps: "),
    ("PUT subscribers/bo", {"upload": {"max_bps": 1e6, "min_bps": 2e6}}, 422, "upload.min_bps: "),
    ("PUT subscribers/bo", {"upload": {"max": 1}}, 422, "upload.max: unknown field"),
    ("PUT subscribers/bo", {"upload": [5_000_000]}, 422, "upload: "),
    ("PUT subscribers/bo", {"adresses": []}, 422, "adresses: unknown field"),
    ("PUT subscribers/bo", {"addresses": "192.0.2.1"}, 422, "addresses: "),
    ("PUT subscribers/bo", {"addresses": ["192.0.2.300"]}, 422, "addresses"),
    ("PUT subscribers/bo", {"addresses": ["198.51.100.1"]}, 422, "addresses"),
    ("PUT subscribers/bo", {"parent": "Nowhere"}, 422, "parent: "),
    ("PUT subscribers/bo", {**RATES, "for_seconds": -1}, 422, "for_seconds: "),
    ("PUT subscribers/bo", {**RATES, "for_seconds": 1e300}, 422, "for_seconds: "),
    ("PUT subscribers/bo", [], 422, "the body must be a JSON object"),
    ("PUT subscribers/bo", "", 400, "the body is not JSON"),
    ("PUT subscribers/bo", '{"name": "a"} x', 400, "the body is not JSON"),
    ("PUT subscribers/bo", "[" * 60_000, 400, "the body is not JSON"),
    ("PUT subscribers/bo", " " * 10_000_000, 413, "the body is longer"),
    ("PUT subscribers/bo?dry_run=1", RATES, 400, "dry_run: "),
    ("PUT subscribers/bo/", RATES, 400, "the path ends in a slash"),
    ("PUT subscribers/%ff", RATES, 400, "the ID or name"),
    ("PUT sites/Hill", {"download": {"max_bps": 1}}, 422, "download.max_bps: "),
    ("POST batch", {"edits": [{"remove_site": {"name": "a"}}] * 10_001}, 422, "edits: "),
    ("POST batch", {"edits": [{"remove_site": {"name": "a"}}]}, 422, "edits[0]: name: "),
    ("POST batch", {"edits": [{"set": {}}]}, 422, "edits[0]: "),
    ("GET subscribers?limit=0", None, 400, "limit: "),
    ("GET sites?limit=many", None, 400, "limit: "),
    ("GET subscribers?offset=5", None, 400, "offset: "),
    ("GET plans", None, 404, "there is no such path"),
]


def test_bad_input_is_named_and_changes_nothing(port, token, api):
    before = api.everything()
    for request, body, status, beginning in BAD_INPUT:
        got, result = Client(port, token)(*request.split(), body)
        assert got == status and result["error"].startswith(beginning), (request, got, result)
    assert api.everything() == before


def test_the_description_is_valid_and_true_of_every_route(api):
    from jsonschema import validate
    from openapi_spec_validator import OpenAPIV31SpecValidator

    description = api.ok("GET", "openapi.json")
    OpenAPIV31SpecValidator(description).validate()
    paths = {path.removeprefix("/api/v1/"): ops for path, ops in description["paths"].items()}
    bodies = {
        "subscribers/{id}": EXAMPLE,
        "sites/{name}": RATES,
        "batch": {"edits": [{"set_subscriber": {"id": "bo", "to": RATES}}]},
    }
    assert set(paths) == {*bodies, "subscribers", "sites", "openapi.json"}

    def check(value, part):
        schema = part["content"]["application/json"]["schema"]
        validate(value, {**schema, "components": description["components"]})

    for path, operations in paths.items():
        for method in ["put", "post", "patch", "get", "delete", "get"]:
            operation = operations.get(method, {})
            body = bodies[path] if "requestBody" in operation else None
            status, result = api(method.upper(), path.format(id="new", name="New"), body)
            assert (status == 405) == (not operation) and status in (200, 404, 405), result
            if body:
                check(body, operation["requestBody"])
            if operation:
                check(result, operation["responses"][str(status)])


def test_a_token_is_needed_has_a_role_and_is_revoked_at_once(weir, port, api):
    before, stranger = api.everything(), Client(port, None)
    viewer = Client(port, add_token(weir, "desk", "view"))
    assert viewer.everything() == before
    for request in ["PUT subscribers/bo", "DELETE subscribers/bo", "PUT sites/Hill", "POST batch"]:
        assert (stranger(*request.split())[0], viewer(*request.split())[0]) == (401, 403)
    for path in ["subscribers", "subscribers/bo", "sites", "openapi.json", "other"]:
        assert stranger("GET", path)[0] == 401
    assert stranger.reply.getheader("WWW-Authenticate").startswith("Bearer")
    weir.ask("token", "remove", "desk")
    assert viewer("GET", "sites")[0] == 401 and api.everything() == before

    with socket.create_connection(("127.0.0.1", port), 60) as client:
        client.sendall(b"PUT /api/v1/sites/Hill HTTP/1.1\r\nContent-Length: 50\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 401", "without waiting for the body"


def test_wrong_tokens_are_limited_and_shut_out_no_right_one(weir, port, token):
    failures = "weir_api_authentication_failures_total"
    before, new = weir.metrics(), add_token(weir, "new")
    wrong, statuses = Client(port, "wrong-token", "127.0.0.9"), []
    while 429 not in statuses and len(statuses) < 1000:
        statuses.append(wrong("GET", "sites")[0])
    assert set(statuses[:-1]) == {401} and wrong.reply.getheader("Retry-After") == "1"
    for right in (token, new):
        Client(port, right, "127.0.0.9").ok("GET", "sites")
    after = weir.metrics()
    assert after.total(failures) - before.total(failures) == len(statuses)
    assert after.total("weir_api_requests_total", code="429") == 1
    assert "wrong-token" not in weir.log and token not in weir.log


def test_silent_and_forgotten_connections_keep_nobody_out(port, token, api):
    forgotten = [Client(port, token) for _ in range(MAX_CLIENTS + 1)]
    for client in forgotten:
        client.ok("GET", "sites")
    assert forgotten[0].http.sock.recv(1) == b""
    with contextlib.ExitStack() as stack:

        def connect():
            return stack.enter_context(socket.create_connection(("127.0.0.1", port), 60))

        for _ in range(MAX_CLIENTS):
            connect()
        api.ok("GET", "sites")
        long = connect()
        long.sendall(b"GET / HTTP/1.1\r\nCookie: " + b"a" * 20_000)
        assert long.recv(12) == b"HTTP/1.1 431"


def test_more_clients_than_channels_are_all_served(port, token, api):
    def put(n):
        body = {**RATES, "addresses": [f"192.0.2.{n}"]}
        return Client(port, token).ok("PUT", f"subscribers/p{n}", body)["prefixes"]

    with ThreadPoolExecutor(40) as pool:
        assert list(pool.map(put, range(80))) == [[f"192.0.2.{n}/32"] for n in range(80)]


def make_certificate(folder, name, kind="ec -pkeyopt ec_paramgen_curve:P-256"):
    need_tools("openssl")
    line = f"openssl req -x509 -newkey {kind} -nodes -subj /CN={name} -keyout {name}.key"
    line += f" -out {name}.pem -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    return [(folder / f"{name}.{ending}").read_text() for ending in ("pem", "key")]


def is_refused(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def test_reloads_begin_tls_renew_it_refuse_bad_files_and_end_it():
    with small_isp() as weir, weir:
        folder, port, token = weir.config.parent, free_port(), add_token(weir, "billing")
        (old, old_key), (new, new_key) = (
            make_certificate(folder, "old"),
            make_certificate(folder, "new", "rsa:2048"),
        )

        def install(certificate, key):
            (folder / "api.pem").write_text(certificate)
            (folder / "api.key").write_text(key)

        def client(trusted):
            return Client(port, token, trusted=folder / f"{trusted}.pem")

        install(old, old_key)
        weir.configure(CONFIG + web(port, TLS))
        weir.ask("reload")
        client("old").ok("PUT", "subscribers/c1", EXAMPLE)
        with pytest.raises((http.client.HTTPException, ConnectionError)):
            Client(port, token)("GET", "sites")

        for certificate, key, file, cause in [
            (new, old_key, "api.key", "not the key of"),
            (new[:300], new_key, "api.pem", "cut short"),
            (new_key, new, "api.pem", "no certificate"),
            (new, "", "api.key", "no key"),
        ]:
            install(certificate, key)
            for done in (run_weir("check", weir.config), weir.command("reload")):
                assert done.returncode == 1 and file in done.stderr and cause in done.stderr
        kept = client("old")
        kept.ok("GET", "sites")

        install("\ufeff" + new.replace("\n", "\r\n"), new_key)
        weir.ask("reload")
        assert client("new").ok("GET", "sites") == kept.ok("GET", "sites")
        with pytest.raises(ssl.SSLCertVerificationError):
            client("old")("GET", "sites")

        weir.configure(CONFIG)
        weir.ask("reload")
        wait_for("the port to close", lambda: is_refused(port))
        with pytest.raises(OSError):
            kept("GET", "sites")


def test_check_warns_of_plain_text_beyond_loopback_and_names_what_is_missing():
    def check(listen, more=""):
        weir.configure(f'{CONFIG}[web]\nlisten = "{listen}"\n{more}')
        done = run_weir("check", weir.config)
        return done.returncode, done.stderr

    with small_isp() as weir:
        assert check("localhost:9465") == check("[::1]:9465") == (0, "")
        status, errors = check("0.0.0.0:9465")
        assert status == 0 and "without TLS" in errors
        status, errors = check("0.0.0.0:9465", 'key_file = "api.key"')
        assert status == 1 and "needs `certificate_file`" in errors
        status, errors = check("0.0.0.0:9465", TLS)
        assert status == 1 and "api.pem: No such file" in errors
        make_certificate(weir.config.parent, "api")
        assert check("0.0.0.0:9465", TLS) == (0, "")
