import pytest

from tests.support.ledger import new_allocation

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def allocation(api):
    return new_allocation(api, id="a")


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("used_su_amount", v) for v in ['"1"', "true", "[1]", "-1", "NaN", "-Infinity", "1e16"]),
        *(("used_su_amount", v) for v in ["1e99999999999999999999", "9" * 5000, "-1e-9"]),
        *(("job_id", v) for v in ["1", r'"a\u0000"', r'"\ud800"', f'"{"x" * 256}"', "{}"]),
        *(("last_updated", v) for v in ["0", '"today"', '"2026-01-01T00:00:00"', r'"\ud800"']),
        ("last_updated", '"9999-12-31T23:59:59-05:00"'),
        ("compute_allocation_id", "null"),
        ("compute_allocation_id", '""'),
        ("colour", '"red"'),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_field_is_named_and_nothing_is_written(api, facility, allocation, field, value):
    fields = {"compute_allocation_id": '"a"', "used_su_amount": "1", field: value}
    body = "{" + ", ".join(f'"{name}": {text}' for name, text in fields.items()) + "}"
    refused = api.expect(400, "POST", "/compute-allocation-usages", content=body, headers=JSON)
    assert field in refused["error"]
    assert api.read("/compute-allocations/a/usages") == []


@pytest.mark.parametrize("amount", ['"1"', "1.5", "-1", str(2**63), "true"])
def test_a_count_is_a_whole_number_of_64_bits(api, amount):
    body = f'{{"name": "n", "resource_type": "t", "resource_amount": {amount}}}'
    refused = api.expect(400, "POST", "/compute-allocation-resources", content=body, headers=JSON)
    assert refused["error"].startswith("resource_amount")


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 400, "needs a JSON body"),
        (b'{"name": ', 400, "not valid JSON"),
        (b"[]", 400, "must be a JSON object"),
        (b'{"name": "\xff"}', 400, "not UTF-8"),
        (b'{"name": "  "}', 400, "name is required"),
        (b"{}", 400, "name is required"),
        (rb'{"\ud800": 1}', 400, "unknown field"),
        (b'{"name": ' + b"[" * 100 + b"]" * 100 + b"}", 400, "deeper than 64"),
        (b"[" * 500_000, 400, "deeper than 64"),
        (b" " * 3_000_000, 413, "larger than"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_body_is_refused_with_its_cause(api, body, status, cause):
    assert (
        cause in api.expect(status, "POST", "/organizations", content=body, headers=JSON)["error"]
    )


def test_a_body_of_undeclared_length_is_limited_too(api):
    api.expect(413, "POST", "/organizations", content=iter([b" " * 100_000] * 22), headers=JSON)


@pytest.mark.parametrize(
    ("path", "headers", "content", "status", "connection"),
    [
        ("/organizations", {}, b" " * 3_000_000, 413, "close"),
        ("/organizations", {}, [b" " * 100_000] * 50, 413, "close"),
        ("/organizations", {"Authorization": "Bearer wrong"}, b"{}", 401, "close"),
        ("/no/such/thing", {}, b"{}", 404, "close"),
        ("/no/such/thing", {}, b"", 404, None),
        ("/organizations", {}, b"{}", 400, None),
        ("/organizations", {}, [b"{", b"}"], 400, None),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_client_is_told_not_to_reuse_a_connection_whose_body_went_unread(
    api, path, headers, content, status, connection
):
    refused = api.post(path, content=content, headers=JSON | headers)
    assert (refused.status_code, refused.headers.get("connection")) == (status, connection)


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "text/plain"}])
def test_a_body_must_say_that_it_is_json(api, headers):
    refused = api.expect(400, "POST", "/organizations", content='{"name": "n"}', headers=headers)
    assert "Content-Type" in refused["error"]


@pytest.mark.parametrize(
    ("path", "named"),
    [
        ("/organizations/%00", "id"),
        ("/organizations/%ff", "id"),
        ("/organizations?q=%00", "q"),
        ("/organizations?q=%ff", "q"),
        ("/organizations?limit=0", "limit"),
        ("/organizations?offset=99999999999999999999", "offset"),
        ("/compute-clusters?limit=many", "limit"),
        ("/compute-clusters?cursor=%C3%A9", "cursor"),
        ("/compute-clusters?cursor=WyJhIiwiYiIsImMiXQ==", "cursor"),
    ],
)
def test_a_bad_path_or_query_is_named(api, path, named):
    assert named in api.expect(400, "GET", path)["error"]


def test_an_unknown_path_or_method_gets_the_apis_own_error_body(api):
    assert api.expect(404, "GET", "/no/such/thing") == {"error": "no such route"}
    refused = api.delete("/organizations")
    assert (refused.status_code, refused.headers["allow"]) == (405, "POST, GET")
