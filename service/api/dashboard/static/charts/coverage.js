// The angles at which devices have labelled captures.

import { h } from "../dom.js";
import { counted, stretches } from "../format.js";
import { dial, sector } from "./dial.js";

const MOST_RINGS = 16;
const INNER = 0.3;
const LEAST_WIDTH_DEG = 1; // so that a single angle shows
const GAP_DEG = 2; // the widest default grid step: stretches this close have no grid angle between them

const widened = ([low, high]) => [low - LEAST_WIDTH_DEG / 2, high + LEAST_WIDTH_DEG / 2];

/** The stretches that any of the devices covers. */
export function merged(devices) {
  const result = [];
  for (const [low, high] of devices.flatMap((device) => device.covered_deg).sort(([a], [b]) => a - b)) {
    const last = result.at(-1);
    if (last && low <= last[1] + GAP_DEG) last[1] = Math.max(last[1], high);
    else result.push([low, high]);
  }
  return result;
}

/** A ring for each device; for a larger fleet, the number of devices at each angle. */
export function coverageDial(devices) {
  const all = merged(devices);
  const title = `The fleet covers ${stretches(all)}`;
  const ends = all.flatMap(([low, high]) => [low, (low + high) / 2, high]);
  if (devices.length <= MOST_RINGS) return dial(title, ends, [], rings(devices));
  const { outline, most } = histogram(devices);
  // The band shows an angle that has one device among thousands.
  const band = all.map((each) => sector(...widened(each), INNER - 0.05, INNER)).join("");
  const marks = [
    [INNER, "0"],
    [1, counted(most, "device")],
  ];
  return dial(
    title,
    ends,
    marks,
    h("path.own.sector", { d: band }),
    h("path.own.area.dense", { d: outline }),
  );
}

export function coverageStrip(covered, reachDeg) {
  if (!covered?.length) return "–";
  // Positive angles lie to the left, as on the dial.
  const bar = ([low, high]) => h("rect", { x: -high, width: high - low, height: 1 });
  const box = { viewBox: `${-reachDeg} 0 ${2 * reachDeg} 1`, preserveAspectRatio: "none" };
  const text = stretches(covered);
  return h("svg.strip", { ...box, role: "img" }, h("title", text), covered.map(widened).map(bar));
}

/** Devices that do not overlap share a ring. */
function rings(devices) {
  const ends = [];
  const placed = devices
    .toSorted((a, b) => a.covered_deg[0][0] - b.covered_deg[0][0])
    .map((device) => {
      const free = ends.findIndex((end) => end < device.covered_deg[0][0]);
      const ring = free < 0 ? ends.length : free;
      ends[ring] = device.covered_deg.at(-1)[1];
      return [device, ring];
    });
  const width = Math.min((0.97 - INNER) / ends.length, 0.2);
  return placed.map(([device, ring]) => {
    const outer = 0.97 - ring * width;
    const d = device.covered_deg.map((each) => sector(...widened(each), outer - 0.9 * width, outer)).join("");
    const title = h("title", `${device.name}: ${stretches(device.covered_deg)}`);
    return h("path.sector", { key: device.name, class: device.online ? "own" : "absent", d }, title);
  });
}

function histogram(devices) {
  const counts = new Array(360).fill(0);
  for (const [low, high] of devices.flatMap((device) => device.covered_deg)) {
    const first = Math.round(low);
    for (let at = first; at <= Math.min(Math.round(high), first + 359); at++) counts[(at + 720) % 360] += 1;
  }
  const most = Math.max(...counts);
  const bars = counts.map((n, angle) =>
    n ? sector(angle - 0.5, angle + 0.5, INNER, INNER + ((1 - INNER) * n) / most) : "",
  );
  return { outline: bars.join(""), most };
}
