from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal

import icalendar
import pytest

from tests.support.inference import decide, request_reservation, reserved_by, tomorrow
from tests.support.ledger import balance, new_allocation

MINE = "/api/user/reservations"
HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def ada(facility):
    return facility.person(display_name="Ada Quill")


@pytest.fixture(scope="module")
def ben(facility):
    return facility.person()


@pytest.fixture
def noon(facility):
    """Later than every window of the tests before."""
    facility.advance(days=3)
    return tomorrow(facility, 12)


def shown(api, id):
    return next(r for r in api.read("/api/admin/reservations")["reservations"] if r["id"] == id)


def statuses(api, *ids):
    return [shown(api, id)["status"] for id in ids]


def approved(api, person, start, hours=1, **fields):
    id = request_reservation(person, start, hours, **fields)
    assert decide(api, id, "approve") == {"status": "approved"}
    return id


def go_to(facility, time):
    facility.advance(seconds=(time - facility.clock.now()).total_seconds())


@pytest.mark.parametrize(
    ("start", "end", "word"),
    [
        ("soon", "2090-01-01T11:00:00", "format"),
        ("2090-01-01", "2090-01-02", "format"),
        ("2090-01-01T10:00:00", "9999-12-31T23:30:00-05:00", "format"),
        ("2090-01-01T10:15:00", "2090-01-01T11:00:00", "30-minute"),
        ("2090-01-01T10:00:00", "2090-01-01T11:00:01", "30-minute"),
        ("2090-01-01T10:00:00+05:45", "2090-01-01T11:00:00", "30-minute"),
        ("2090-01-01T10:00:00", "2090-01-01T10:00:00", "after"),
        ("2020-01-01T10:00:00", "2020-01-01T11:00:00", "future"),
    ],
)
def test_a_bad_window_is_refused_with_its_cause(ada, start, end, word):
    assert word in ada.expect(400, "POST", MINE, {"start_time": start, "end_time": end})["error"]


def test_a_time_with_a_zone_is_converted_to_utc(api, ada):
    window = {"start_time": "2091-01-01T15:30:00+05:30", "end_time": "2091-01-01T11:00:00Z"}
    ada.expect(400, "POST", MINE, window | {"reason": "é" * 2049})
    made = ada.create(MINE, **window)
    assert made["status"] == "pending"
    mine = ada.read(MINE)["reservations"][0]
    assert (mine["start_time"], mine["end_time"]) == ("2091-01-01T10:00:00", "2091-01-01T11:00:00")
    assert (mine["reason"], mine["admin_note"], mine["approved_by"]) == ("", "", None)
    assert api.expect(200, "DELETE", f"/api/admin/reservations/{made['id']}")["status"] == "deleted"
    api.expect(404, "DELETE", f"/api/admin/reservations/{made['id']}")


def test_only_approved_windows_block_and_neighbours_fit(api, ada, ben, noon):
    first, rival = request_reservation(ada, noon, 2), request_reservation(ben, noon + HOUR)
    decide(ada, first, "approve", 403)
    decide(api, first, "approve", note="Go ahead")
    assert "overlap" in decide(api, rival, "approve", 409)["error"]
    window = {"start_time": noon.isoformat(), "end_time": (noon + HOUR).isoformat()}
    assert "overlap" in ben.expect(409, "POST", MINE, window)["error"]
    before, after = approved(api, ben, noon - HOUR), approved(api, ben, noon + 2 * HOUR)
    calendar = ben.read(f"{MINE}/calendar")["reservations"]
    assert [entry["id"] for entry in calendar] == [before, first, rival, after]
    assert (calendar[1]["user_email"], calendar[1]["user_display_name"]) == (ada.email, "Ada Quill")
    assert (shown(api, first)["admin_note"], shown(api, first)["approved_by"]) == (
        "Go ahead",
        "admin",
    )

    ben.expect(404, "POST", f"{MINE}/{first}/cancel")
    assert ada.expect(200, "POST", f"{MINE}/{first}/cancel") == {"status": "cancelled"}
    decide(api, rival, "approve")


def test_staff_can_list_just_those_of_one_status(api, ada, noon):
    waiting, granted = request_reservation(ada, noon, 1), approved(api, ada, noon)
    found = api.read("/api/admin/reservations", status="pending")["reservations"]
    assert {each["id"] for each in found} & {waiting, granted} == {waiting}


def test_each_transition_needs_the_right_status(api, ada, noon):
    id, other = request_reservation(ada, noon), approved(api, ada, noon + HOUR)
    for verdict in ("approve", "reject", "activate", "deactivate"):
        decide(api, "unknown", verdict, 404)
    decide(api, id, "activate", 404)
    assert decide(api, id, "reject", note="Not then") == {"status": "rejected"}
    decide(api, id, "approve", 400)
    decide(api, id, "reject", 404)
    ada.expect(404, "POST", f"{MINE}/{id}/cancel")
    decide(api, other, "deactivate", 404)
    assert decide(api, other, "activate") == {"status": "active"}
    decide(api, other, "activate", 409)
    ada.expect(404, "POST", f"{MINE}/{other}/cancel")
    assert "deactivate" in api.expect(400, "DELETE", f"/api/admin/reservations/{other}")["error"]
    assert shown(api, other)["start_time"] == f"{noon + HOUR:%Y-%m-%dT%H:%M:%S}"
    assert decide(api, other, "deactivate") == {"status": "completed"}


def test_of_concurrent_approvals_on_two_replicas_one_wins(facility, api, ada, noon):
    ids = [request_reservation(ada, noon) for _ in range(12)]
    with facility.another_replica() as other, ThreadPoolExecutor(12) as threads:

        def approve(number):
            admin = (api, other.admin)[number % 2]
            return admin.post(f"/api/admin/reservations/{ids[number]}/approve").status_code

        assert sorted(threads.map(approve, range(12))) == [200] + [409] * 11


def test_the_clock_hands_over_back_to_back_and_charges_each_window(facility, api, ada, ben, noon):
    allocation = new_allocation(api, 100, pi=ada.user_id, rates={"reservation": 10})
    first = approved(api, ada, noon, 1.5, allocation_id=allocation)
    second, undecided = approved(api, ben, noon + 1.5 * HOUR), request_reservation(ben, noon - HOUR)
    assert balance(api, allocation) == (100, 0, 15)
    assert ben.read(f"{MINE}/active") == {"active": False}

    go_to(facility, noon)
    assert statuses(api, first, second, undecided) == ["active", "approved", "cancelled"]
    assert "not approved" in shown(api, undecided)["admin_note"]
    assert ben.read(f"{MINE}/active") == {
        "active": True,
        "reservation_id": first,
        "user_id": ada.user_id,
        "user_display_name": "Ada Quill",
        "end_time": f"{noon + 1.5 * HOUR:%Y-%m-%dT%H:%M:%S}",
    }
    go_to(facility, noon + 1.5 * HOUR)
    assert statuses(api, first, second) == ["completed", "active"]
    assert balance(api, allocation) == (100, 15, 0)
    assert shown(api, first)["cost_su"] == 15


@pytest.mark.slow
def test_downtime_is_caught_up_and_only_time_really_held_is_charged(facility, api, ada, noon):
    allocation = new_allocation(api, 100, pi=ada.user_id, rates={"reservation": 10})
    ids = [approved(api, ada, noon + n * HOUR, allocation_id=allocation) for n in range(3)]
    go_to(facility, noon)
    facility.__exit__()
    facility.clock.offset += 2.5 * HOUR
    facility.__enter__()
    facility.settle()
    assert statuses(api, *ids) == ["completed", "completed", "active"]
    assert "Never active" in shown(api, ids[1])["admin_note"]
    assert balance(api, allocation) == (100, 10, 10)
    facility.advance(minutes=6)
    decide(api, ids[2], "deactivate")
    _, used, held = balance(api, allocation)
    assert (11 <= used < Decimal("11.2"), held) == (True, 0)


def test_early_activation_is_charged_from_then_but_never_past_the_allocation(
    facility, api, ada, noon
):
    allocation = new_allocation(api, 25, pi=ada.user_id, rates={"reservation": 10})
    id = approved(api, ada, noon, allocation_id=allocation)
    decide(api, id, "activate")
    go_to(facility, noon + HOUR)
    assert (shown(api, id)["cost_su"], balance(api, allocation)) == (25, (25, 25, 0))


def test_approval_needs_the_sus_and_giving_up_frees_them(api, ada, ben, noon):
    allocation = new_allocation(api, 25, pi=ada.user_id, rates={"reservation": 10})
    first = approved(api, ada, noon, 2, allocation_id=allocation)
    second = request_reservation(ada, noon + 2 * HOUR, allocation_id=allocation)
    assert "short" in decide(api, second, "approve", 409)["error"]
    strangers = request_reservation(ben, noon + 2 * HOUR, allocation_id=allocation)
    assert "cannot pay" in decide(api, strangers, "approve", 409)["error"]
    ada.expect(200, "POST", f"{MINE}/{first}/cancel")
    decide(api, second, "approve")
    assert balance(api, allocation) == (25, 0, 10)
    api.expect(200, "DELETE", f"/api/admin/reservations/{second}")
    assert balance(api, allocation) == (25, 0, 0)


def test_tenants_share_the_calendar_but_not_names_or_control(facility, api, ada, noon):
    theirs = facility.person(["admin"], tenant=facility.tenant())
    id = request_reservation(theirs, noon, reason="Secret plans")
    decide(theirs, id, "approve", 403)
    decide(api, id, "approve")
    [entry] = ada.read(f"{MINE}/calendar")["reservations"]
    assert (entry["id"], entry["reason"], entry["user_email"]) == (id, "", None)
    assert shown(api, id)["reason"] == "Secret plans"
    go_to(facility, noon)
    assert theirs.read(MINE)["reservations"][0]["status"] == "active"
    assert not facility.sql("SELECT 1 FROM events WHERE record::text LIKE '%Secret plans%'")


def test_a_calendar_app_can_subscribe_for_as_long_as_a_token_lasts(facility, api, ada, noon):
    reason = "Fine-tune; then, é\nEND:VEVENT\nBEGIN:VEVENT " + "long " * 40
    first = approved(api, ada, noon, reason=reason)
    request_reservation(ada, noon + HOUR)
    token, app = ada.create("/api/user/tokens", name="calendar"), facility.client()
    feed = app.get(token["calendar_feed"])
    assert feed.headers["content-type"].startswith("text/calendar")
    assert feed.content == ada.get(f"{MINE}/calendar.ics").content
    confirmed, tentative = icalendar.Calendar.from_ical(feed.content).events
    assert (confirmed.uid, confirmed.start, confirmed.end) == (first, noon, noon + HOUR)
    assert (confirmed["summary"], confirmed["description"]) == ("Reserved by Ada Quill", reason)
    assert (confirmed["status"], tentative["status"]) == ("CONFIRMED", "TENTATIVE")

    app.expect(401, "GET", f"{MINE}/calendar.ics")
    app.expect(404, "GET", token["calendar_feed"].replace(".ics", "0.ics"))
    ada.expect(200, "POST", f"/api/user/tokens/{token['id']}/revoke")
    app.expect(404, "GET", token["calendar_feed"])


def test_only_the_holder_controls_containers(facility, api, ada, ben, noon):
    def refusals(client, prefix):
        paths = (f"{prefix}/containers/{verb}" for verb in ("start", "stop"))
        responses = [client.post(path, json={"model_id": "unknown"}) for path in paths]
        return {(r.status_code, "active reservation" in r.json()["error"]) for r in responses}

    assert (refusals(ada, MINE), refusals(api, "/api/admin")) == ({(403, True)}, {(404, False)})
    with reserved_by(facility, ada):
        assert refusals(ben, MINE) == refusals(api, "/api/admin") == {(403, True)}
        assert refusals(ada, MINE) == {(404, False)}


def test_removing_a_person_frees_their_windows(facility, api, noon):
    leaver = facility.person()
    current, later = approved(api, leaver, noon), approved(api, leaver, noon + HOUR)
    decide(api, current, "activate")
    api.expect(204, "DELETE", f"/api/v1/users/{leaver.user_id}")
    facility.settle()
    assert statuses(api, current, later) == ["completed", "cancelled"]


def test_rebuilding_changes_nothing(facility):
    facility.assert_rebuild_changes_nothing()
