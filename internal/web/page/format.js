// Numbers as people read them. What could not be read is a dash.

const orDash = (format) => (n) => (n === null || n === undefined ? "–" : format(n));
const tenths = (n) => String(Math.round(n * 10) / 10);

export const count = orDash((n) => Math.round(n).toLocaleString("en"));
export const rate = orDash((n) => `${n < 10 ? tenths(n) : count(n)}/s`);

export const size = orDash((n) => {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const unit = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  return `${tenths(Math.max(n, 0) / 1024 ** unit)} ${units[unit]}`;
});

export const duration = orDash((s) => {
  if (s < 10) return `${tenths(Math.max(s, 0))} s`;
  if (s < 120) return `${Math.round(s)} s`;
  if (s < 7200) return `${Math.round(s / 60)} min`;
  return s < 172800 ? `${tenths(s / 3600)} h` : `${tenths(s / 86400)} d`;
});

// now is the worker's time, since the reader's own clock may be wrong.
export const since = (time, now) => duration(Math.round((new Date(now) - new Date(time)) / 1000));
export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
