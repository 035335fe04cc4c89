// One estimate on the dial: its spectrum, its sources and its interval.

import { h } from "../dom.js";
import { degrees, short } from "../format.js";
import { dial, place, ray, sector } from "./dial.js";
import { extent } from "./scales.js";

const RING_STEPS_DB = [0.5, 1, 2, 3, 5, 10];
const N_RINGS = 4;

/** The three lists are angles: the estimate's sources, MUSIC's, and the true ones where they are known. */
export function spectrumDial({ spectrum, interval_deg: interval }, foundDeg, musicDeg, trueDeg = []) {
  const [lowestDb] = extent(spectrum?.power_db ?? []);
  const stepDb = RING_STEPS_DB.find((step) => -N_RINGS * step <= lowestDb) ?? RING_STEPS_DB.at(-1);
  const radius = (powerDb) => Math.max(1 + powerDb / (N_RINGS * stepDb), 0);
  const rings = [0, -1, -2, -3].map((ring) => [radius(ring * stepDb), ring ? short(ring * stepDb) : "0 dB"]);
  const pointer = (angle) => `M${place(angle, 1)}L${place(angle - 1.2, 1.04)}L${place(angle + 1.2, 1.04)}Z`;
  return dial(
    foundDeg.length ? `Spectrum with a source at ${degrees(foundDeg[0], 1)}` : "Spectrum with no source",
    [...(spectrum?.angle_deg ?? []), ...foundDeg, ...musicDeg],
    spectrum ? rings : [],
    spectrum && lobes(spectrum, radius),
    foundDeg.length > 0 && interval && h("path.interval", { d: sector(...interval, 0, 1) }),
    musicDeg.map((angle) => h("path.reference.line", { d: ray(angle, 0, 1) })),
    foundDeg.map((angle) => h("path.needle", { d: ray(angle, 0, 1) })),
    trueDeg.map((angle) => h("path.truth", { d: pointer(angle) })),
  );
}

function lobes({ angle_deg: angles, power_db: powers }, radius) {
  const places = angles.map((angle, index) => place(angle, radius(powers[index]))).join("L");
  const isCircle = angles.at(-1) + angles[1] - 2 * angles[0] > 359.9;
  return [
    h("path.own.area", { d: isCircle ? `M${places}Z` : `M0 0L${places}Z` }),
    h("path.own.line", { d: `M${places}${isCircle ? "Z" : ""}` }),
  ];
}
