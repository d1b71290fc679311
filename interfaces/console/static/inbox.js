// One list of all that waits for the viewer's decision.

import { can, get, nameOf, path, post, send, viewer } from "./api.js";
import { action, empty, field, h, heading, link } from "./dom.js";
import { instant, short, su, time } from "./format.js";

async function changeRequests() {
  const requests = await get("/compute-allocation-change-requests", { status: "PENDING", limit: 200 });
  return requests.map((request) => ({
    kind: "Change request",
    since: request.timestamp,
    who: () => nameOf(request.requester_id),
    isOwn: request.requester_id === viewer.user_id,
    why: request.reason,
    async title() {
      const id = request.compute_allocation_id, now = await get(path`/compute-allocations/${id}/balance`);
      const grant = request.requested_su_amount != null && `from ${su(now.granted_su)} to ${su(request.requested_su_amount)}`;
      const wishes = [grant, request.requested_status && `make it ${request.requested_status.toLowerCase()}`];
      return [link(path`#/allocations/${id}`, now.name), ": ", wishes.filter(Boolean).join(", and ")];
    },
    decide: (verb) => send("PUT", path`/compute-allocation-change-requests/${request.id}`, {
      change_status: verb === "approve" ? "APPROVED" : "REJECTED",
      as_read: request,
    }),
  }));
}

async function jobs() {
  const { items } = await get("/api/v1/approvals", { include_resolved: false, limit: 200 });
  return items.map(({ job, decision_summary: summary, policy_reason, policy_rule_id }) => ({
    kind: "Job",
    since: job.updated_at,
    who: async () => can("jobs.read") && nameOf((await get(path`/api/v1/jobs/${job.id}`)).user_id),
    why: [summary?.why || policy_reason, policy_rule_id && ` (rule ${policy_rule_id})`],
    takesNote: true,
    title: () => [link(path`#/jobs/${job.id}`, short(job.id)), ": ", summary?.title || job.topic],
    decide: (verb, note) => post(path`/api/v1/approvals/${job.id}/${verb}`, { reason: note }),
  }));
}

async function reservations() {
  const { reservations: pending } = await get("/api/admin/reservations", { status: "pending" });
  return pending.map((each) => ({
    kind: "Reservation",
    since: each.created_at,
    who: () => each.user_display_name ?? each.user_email,
    why: each.reason,
    takesNote: true,
    title: () => `The whole system from ${time(each.start_time)} to ${time(each.end_time)}`,
    decide: (verb, note) => post(path`/api/admin/reservations/${each.id}/${verb}`, { note }),
  }));
}

const SOURCES = { "allocations.approve": changeRequests, "jobs.approve": jobs, "facility.write": reservations };

export const isApprover = () => Object.keys(SOURCES).some(can);

export async function waiting() {
  const lists = await Promise.all(Object.keys(SOURCES).filter(can).map((permission) => SOURCES[permission]()));
  return lists.flat().sort((a, b) => instant(a.since) - instant(b.since));
}

async function entry(item) {
  const note = item.takesNote && field("Note", "note", { maxlength: 1000 });
  const decide = (verb, done) => async () => {
    await item.decide(verb, note?.control.value);
    return `${item.kind} ${done}.`;
  };
  const who = await item.who();
  return h("article.panel.request", { "aria-label": item.kind },
    h("div",
      h("p.muted", h("span.kind", item.kind), who && `${who} · `, time(item.since)),
      h("h2", await item.title()), h("p", item.why)),
    item.isOwn ? h("p.muted", "Someone else must decide your own request.") : h("div.tools", note,
      action("Approve", decide("approve", "approved"), { kind: "primary" }), action("Reject", decide("reject", "rejected"))));
}

export async function inbox() {
  const items = await waiting();
  return [
    heading("Inbox", "Change requests, jobs and reservations that wait for you, oldest first."),
    items.length ? await Promise.all(items.map(entry)) : empty("Nothing is waiting."),
  ];
}
