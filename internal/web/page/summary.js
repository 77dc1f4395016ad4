// Everything on the page that holds no key.

import { byId, element, fill, prose, say, table, visible } from "./dom.js";
import { count, duration, rate, since, size } from "./format.js";
import { driftBars, plot } from "./plot.js";

const headlines = { ok: "Healthy", degraded: "Needs attention", down: "Changes are not flowing" };

export function showHealth(state, headline, subtitle, problems) {
  document.title = `${headline} · Fencepost`;
  byId("health").className = `card ${state}`;
  say("state", headline);
  say("leader", subtitle);
  fill("problems", ...problems.map((p) =>
    element("li", "", [...prose(p.text), ...(p.detail ? [element("code", "detail", p.detail)] : [])])));
}

function leaderText({ leader, reservations }) {
  if (!reservations) return "The leader is unknown.";
  if (!leader || leader.idle_seconds === null) return "No worker has applied anything yet.";
  return leader.alive ? `The leader is ${leader.name}.` : `The last leader was ${leader.name}, ${duration(leader.idle_seconds)} ago.`;
}

function figures({ lag, slot, replay, reservations, outbox, outbox_mode: mode }, now) {
  const absent = mode === "poll" ? "polling reads no WAL" : "unknown";
  const headroom = () => (slot.headroom_bytes === null ? "no cap is set" : `${size(slot.headroom_bytes)} of headroom`);
  const hasWAL = lag.bytes !== null;
  const replays = replay && !replay.unavailable;
  return [
    ["Lag", duration(lag.seconds), hasWAL ? `${size(lag.bytes)} unconfirmed` : absent],
    ["Retained WAL", size(hasWAL ? slot.retained_bytes : null), hasWAL ? headroom() : slot ? `the slot is ${slot.state}` : absent],
    ["Replay range", replays ? since(replay.since, now) : "–", replays ? `${replay.from_lsn} to ${replay.to_lsn}` : replay?.unavailable ?? "unknown"],
    ["Reservations", count(reservations?.pending), `${count(reservations?.overdue)} overdue`, reservations?.overdue],
    ["Outbox backlog", count(outbox?.backlog), `${count(outbox?.parked)} parked`, outbox?.parked],
  ].map(([label, value, note, troubled]) =>
    element("div", troubled ? "card degraded" : "card", [element("dt", "", label), element("dd", "value", value), element("dd", "note", note)]));
}

function domainRow(d, now) {
  const state = element("span", d.closed ? "state down" : "state ok", d.closed ? "closed" : "open");
  const row = [element("strong", "", d.name), visible(d.table) || "–", state];
  const last = d.patrols[0];
  if (!last) return [...row, element("span", "muted", d.versioned ? "none yet" : "no version column"), "", "", ""];
  const drift = last.drift === 0 ? "0" : `${count(last.drift)}, ${count(last.repaired)} repaired`;
  return [...row, `${since(last.finished_at, now)} ago${last.dry_run ? " (dry run)" : ""}`, count(last.scanned), drift, driftBars(d.patrols)];
}

export function showSummary({ report, trend, role, version, now }) {
  say("about", [`prefix ${report.prefix}`, `${report.shards} shard${report.shards === 1 ? "" : "s"}`, `this worker: ${role}`, version].join(" · "));
  showHealth(report.state, headlines[report.state], leaderText(report), report.problems);
  fill("figures", ...figures(report, now));
  plot("plot-throughput", trend, { title: "Invalidations", field: "per_second", format: rate, least: 10 });
  plot("plot-seconds", trend, { title: "Lag in time", field: "lag_seconds", format: duration, least: 2 });
  plot("plot-bytes", trend, { title: "Lag in WAL", field: "lag_bytes", format: size, least: 64 * 1024, binary: true });
  fill("domains", table(
    ["Domain", "Table", "State", "Last patrol", "Rows", "Drift", "Drift in past patrols"],
    (report.domains ?? []).map((d) => domainRow(d, now)),
    report.domains ? "The config has no domains." : "Unknown.",
  ));
  const gaps = report.gaps ?? [];
  byId("gaps-card").hidden = gaps.length === 0;
  fill("gaps", table(
    ["Found", "From", "To", "Reason"],
    gaps.map((g) => [`${since(g.found_at, now)} ago`, g.from_lsn, g.to_lsn, element("span", "prose", g.reason)]),
    "",
  ));
}
