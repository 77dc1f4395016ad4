// Requests to the worker. The token lives in this variable alone: never in a URL, a cookie or storage.

let token = "";

export const hasToken = () => token !== "";

// A header carries bytes, and the worker compares those of UTF-8.
export function setToken(text) {
  token = String.fromCharCode(...new TextEncoder().encode(text.trim()));
}

// Paths are relative, so that the page also works below a proxy's prefix.
export async function ask(path, body) {
  const response = await fetch(`internal/${path}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(20_000),
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok || answer === null) throw new Error(answer?.error ?? `the answer was not the worker's (HTTP ${response.status})`);
  return answer;
}
