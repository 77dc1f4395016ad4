// The parts of the page that show keys.

import { ask } from "./api.js";
import { byId, element, fill, table, visible } from "./dom.js";
import { clock, since } from "./format.js";

const failure = (error) => element("p", "error", visible(error.message));

let inspections = 0;

export async function inspect(domain, key) {
  const mine = ++inspections;
  const result = await ask("inspect", { domain, key }).then(
    (facts) => element("dl", "facts", facts.flatMap(([label, value]) => [element("dt", "", label), element("dd", "", visible(value))])),
    failure,
  );
  if (mine === inspections) fill("inspection", result);
}

function keyCell({ domain, key, cut, op }) {
  if (op?.startsWith("reset") || op?.startsWith("truncate")) return element("span", "muted", "every key");
  if (cut) return element("span", "key", `${visible(key)}…`);
  const button = element("button", "key", visible(key) || '""');
  button.title = `Inspect ${visible(key)}`;
  button.addEventListener("click", () => {
    byId("domain").value = domain;
    byId("key").value = key;
    byId("inspect").scrollIntoView({ block: "nearest" });
    inspect(domain, key);
  });
  return button;
}

function offerDomains(domains) {
  const chosen = byId("domain").value;
  fill("domain", ...domains.map((d) => element("option", "", d.name)));
  if (domains.some((d) => d.name === chosen)) byId("domain").value = chosen;
}

export async function showKeys({ report, now }) {
  if (report.domains) offerDomains(report.domains);
  try {
    const { recent, overdue } = await ask("keys");
    // Rows hold still under the pointer, so that a busy stream's keys can be clicked.
    if (!byId("recent").querySelector("button:hover") || !matchMedia("(hover: hover)").matches) {
      fill("recent", table(
        ["Time", "Change", "Domain", "Key", "Version"],
        recent.map((r) => [clock(r.at), r.op, r.domain || "all", keyCell(r), r.version]),
        "None yet.",
      ));
    }
    fill("overdue", table(
      ["Overdue by", "Domain", "Key", "Version", "Transaction"],
      overdue.map((r) => [since(r.at, now), r.domain, keyCell(r), r.version, r.xid ?? "–"]),
      "None. No writer is past its lease.",
    ));
  } catch (error) {
    fill("recent", failure(error));
    fill("overdue", element("p", "muted", "Unknown."));
  }
}

export function clearKeys() {
  inspections++;
  for (const id of ["recent", "overdue", "inspection"]) fill(id);
}
