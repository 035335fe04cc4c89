// The array seen from above: boresight points up, and angles turn counter-clockwise. Radii run from 0 to 1.

import { h } from "../dom.js";
import { degrees } from "../format.js";
import { range } from "./scales.js";

const RADIUS = 180;

export const wrap = (angleDeg) => ((((angleDeg + 180) % 360) + 360) % 360) - 180;

function xy(angleDeg, radius) {
  const angle = (angleDeg * Math.PI) / 180;
  return [-Math.sin(angle), -Math.cos(angle)].map((part) => (part * radius * RADIUS).toFixed(2));
}

export const place = (angleDeg, radius) => xy(angleDeg, radius).join(" ");

export const ray = (angleDeg, from, to) => `M${place(angleDeg, from)}L${place(angleDeg, to)}`;

/** In two halves, since one SVG arc cannot close a circle. */
function turn(fromDeg, toDeg, radius) {
  const arcTo = (end) =>
    `A${radius * RADIUS} ${radius * RADIUS} 0 0 ${+(toDeg < fromDeg)} ${place(end, radius)}`;
  return arcTo((fromDeg + toDeg) / 2) + arcTo(toDeg);
}

export function sector(lowDeg, highDeg, inner, outer) {
  highDeg = Math.min(highDeg, lowDeg + 360);
  const outward = `M${place(lowDeg, outer)}${turn(lowDeg, highDeg, outer)}`;
  return `${outward}L${place(highDeg, inner)}${turn(highDeg, lowDeg, inner)}Z`;
}

/** Half a circle if that holds all of `anglesDeg`. `rings` are [radius, label]. */
export function dial(title, anglesDeg, rings, ...content) {
  const reach = anglesDeg.every((angle) => Math.abs(wrap(angle)) <= 90) ? 90 : 180;
  const ticks = range(reach / 5 + (reach === 90), (index) => reach - 10 * index);
  const spokes = ticks.filter((angle) => angle % 30 === 0);
  const angleLabel = (angle) => {
    const [x, y] = xy(angle, 1.09 + 0.05 * Math.abs(Math.sin((angle * Math.PI) / 180)));
    return h("text", { x, y }, degrees(angle));
  };
  return h(
    "svg.dial",
    { role: "img", "aria-label": title, viewBox: `-228 -210 456 ${reach === 90 ? 234 : 420}` },
    h("path.face", { d: sector(-reach, reach, 0, 1) }),
    rings.map(([radius]) => h("path.grid", { d: `M${place(-reach, radius)}${turn(-reach, reach, radius)}` })),
    h("path.grid", { d: spokes.map((angle) => ray(angle, 0, 1)).join("") }),
    h("path.rim", {
      d: `M${place(-reach, 1)}${turn(-reach, reach, 1)}${ticks.map((a) => ray(a, 1, 1.025)).join("")}`,
    }),
    spokes.map(angleLabel),
    content,
    rings.map(([radius, text]) => h("text.ring", { x: radius * RADIUS, y: 13 }, text)),
    h("circle.hub", { r: 3.5 }),
  );
}
