// Keeps what the page shows up to date. A view reads routes with `watch` as it is drawn, and only the routes
// of the last drawing are polled.

import { parse, request } from "./api.js";
import { redraw } from "./dom.js";

export const ONCE = Infinity;

const TIMEOUT_MS = 30_000;
const RETRY_MS = 2000;
const BYTES_PER_MS = 100; // a large fleet's list is polled less often, to spare the coordinator

const entries = new Map();
let watched = new Set();

/** `{data, error}`, both undefined at first. A route that `grows` is a list that is read with `?after=`. */
export function watch(route, everyMs = 3000, { grows = false } = {}) {
  if (!entries.has(route)) entries.set(route, { route, grows, readAt: -Infinity, restMs: 0 });
  const entry = entries.get(route);
  entry.everyMs = everyMs;
  watched.add(entry);
  return entry;
}

/** Call `view`, and from now on poll what it watched. */
export function watching(view) {
  watched = new Set();
  const result = view();
  poll();
  return result;
}

/** After a change: read again all that may differ. */
export async function refresh() {
  markStale();
  await Promise.all([...watched].filter(isStale).map(read));
}

/** It has not been read since the last change or the last move to another address. */
export const isStale = (entry) => entry.readAt === -Infinity;

function markStale() {
  for (const entry of entries.values()) if (entry.everyMs !== ONCE) entry.readAt = -Infinity;
}

/** Why the page may be out of date, if it may. */
export const outage = () => [...watched].find((entry) => entry.error?.passing)?.error;

function poll() {
  for (const entry of watched) {
    const waitMs = Math.max(entry.error?.passing ? RETRY_MS : entry.everyMs, entry.restMs);
    const isDue = !document.hidden && performance.now() - entry.readAt >= waitMs;
    if (!entry.reading && (isStale(entry) || isDue)) read(entry);
  }
}

async function read(entry) {
  const reading = (entry.reading = { error: undefined });
  const known = entry.data ?? [];
  const route = entry.grows ? `${entry.route}?after=${known.length}` : entry.route;
  try {
    const content = await request("GET", route, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const data = await parse(content);
    reading.data = entry.grows ? known.concat(data) : data;
    reading.restMs = entry.grows ? 0 : content.size / BYTES_PER_MS;
  } catch (error) {
    reading.error = error;
  }
  if (entry.reading !== reading) return; // a later reading has overtaken this one
  Object.assign(entry, reading, { reading: null, readAt: performance.now() });
  redraw();
}

addEventListener("hashchange", markStale);
setInterval(poll, 250);
