// Refreshes the page, and wires its two forms.

import { ask, hasToken, setToken } from "./api.js";
import { byId, say } from "./dom.js";
import { clock } from "./format.js";
import { clearKeys, inspect, showKeys } from "./keys.js";
import { showHealth, showSummary } from "./summary.js";

const interval = 2000;

let round = 0;
let timer;
let lastAnswer;

function showAccess({ refused, needs_token }) {
  byId("keys").hidden = refused !== "";
  byId("locked").hidden = refused === "";
  byId("unlock").hidden = !needs_token;
  if (refused === "") return say("refusal", "");
  if (hasToken() || !needs_token) say("refusal", refused);
  // Sent again at each refresh, a wrong token would fill the worker's log.
  setToken("");
  clearKeys();
}

async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  const summary = document.hidden && lastAnswer ? null : await ask("summary").catch((error) => error);
  // An answer to a request made before the token was typed must not be taken for its refusal.
  if (mine !== round) return;
  try {
    if (summary instanceof Error) {
      byId("main").classList.add("stale");
      const age = lastAnswer ? `What follows is from ${clock(lastAnswer)}.` : "";
      showHealth("down", "This worker does not answer", age, [{ text: "`cdcworker status` works without it.", detail: summary.message }]);
    } else if (summary) {
      lastAnswer = summary.now;
      byId("main").classList.remove("stale");
      showSummary(summary);
      showAccess(summary);
      if (summary.refused === "") await showKeys(summary);
    }
  } finally {
    if (mine === round) timer = setTimeout(refresh, interval);
  }
}

function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}

onSubmit("unlock", () => {
  setToken(byId("token").value);
  byId("token").value = "";
  refresh();
});
onSubmit("inspect", () => inspect(byId("domain").value, byId("key").value));
document.addEventListener("visibilitychange", refresh);
refresh();
