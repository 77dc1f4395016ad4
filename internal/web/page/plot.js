// The live plots, and the bars of past patrols.

import { element, fill, shape } from "./dom.js";
import { count, duration } from "./format.js";

const width = 300;
const height = 100;
const shortestSpan = 60_000;

// The top of the scale is 1, 2 or 5 times a power of ten, or for bytes a power of two.
function ceiling(peak, binary) {
  if (binary) return 2 ** Math.ceil(Math.log2(peak));
  const power = 10 ** Math.floor(Math.log10(peak));
  return [1, 2, 5, 10].map((n) => n * power).find((top) => top >= peak);
}

// least keeps the noise of an idle deployment from filling the plot.
export function plot(id, samples, { title, field, format, least, binary }) {
  const end = samples.at(-1)?.at ?? 0;
  const span = Math.max(end - (samples[0]?.at ?? 0), shortestSpan);
  const top = ceiling(Math.max(least, ...samples.map((s) => s[field] ?? 0)), binary);
  const runs = [[]];
  for (const s of samples) {
    if (s[field] === null) runs.push([]);
    else runs.at(-1).push([width * (1 - (end - s.at) / span), height * (1 - s[field] / top)].map((n) => n.toFixed(1)));
  }
  const drawn = runs.filter((run) => run.length > 0);
  const path = (close) => drawn.map((run) => `M${run.join("L")}${close(run)}`).join("");
  fill(
    id,
    element("figcaption", "", [element("span", "", title), element("output", "", format(samples.at(-1)?.[field]))]),
    element("p", "note", format(top)),
    shape("svg", { class: "plot", viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": title }, [
      shape("path", { class: "grid", d: [0, height / 2, height].map((y) => `M0,${y}H${width}`).join("") }),
      shape("path", { class: "area", d: path((run) => `V${height}H${run[0][0]}Z`) }),
      shape("path", { class: "line", d: path(() => "h0") }),
    ]),
    element("p", "note axis", [element("span", "", `${duration(span / 1000)} ago`), element("span", "", "now")]),
  );
}

// One bar for each patrol, the newest on the right: flat if it found no drift, red if it left some.
export function driftBars(patrols) {
  const most = Math.max(1, ...patrols.map((p) => p.drift));
  const bars = patrols.toReversed().map((p, i) => {
    const tall = p.drift === 0 ? 3 : 7 + (15 * p.drift) / most;
    const tone = p.drift === 0 ? "ok" : p.drift > p.repaired ? "down" : "degraded";
    const hint = shape("title", {});
    hint.textContent = `${new Date(p.finished_at).toLocaleString()}: ${count(p.drift)} drifted, ${count(p.repaired)} repaired`;
    return shape("rect", { class: tone, x: 6 * i, y: 22 - tall, width: 4.5, height: tall, rx: 1 }, [hint]);
  });
  const label = `Drift, oldest first: ${patrols.toReversed().map((p) => p.drift).join(", ")}`;
  return shape("svg", { class: "bars", viewBox: "0 0 180 22", role: "img", "aria-label": label }, bars);
}
