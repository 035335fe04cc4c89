// One estimate on the dial: its spectrum, its sources and its interval.

import { h } from "../dom.js";
import { degrees, short } from "../format.js";
import { dial, place, ray, sector } from "./dial.js";
import { extent } from "./scales.js";

const RING_STEPS_DB = [0.5, 1, 2, 3, 5, 10];
const N_RINGS = 4;

/** `music` is another estimate of the same capture, and `trueDeg` lists the true angles where they are known. */
export function spectrumDial(estimate, music, trueDeg = []) {
  const spectra = [estimate.spectrum, music?.spectrum].filter(Boolean);
  const [lowestDb] = extent(spectra.flatMap((spectrum) => spectrum.power_db));
  const stepDb = RING_STEPS_DB.find((step) => -N_RINGS * step <= lowestDb) ?? RING_STEPS_DB.at(-1);
  const radius = (powerDb) => Math.max(1 + powerDb / (N_RINGS * stepDb), 0);
  const rings = [0, -1, -2, -3].map((ring) => [radius(ring * stepDb), ring ? short(ring * stepDb) : "0 dB"]);

  const outline = ({ angle_deg: angles, power_db: powers }, throughCentre) => {
    const places = angles.map((angle, index) => place(angle, radius(powers[index]))).join("L");
    const isCircle = angles.at(-1) + angles[1] - 2 * angles[0] > 359.9;
    return isCircle ? `M${places}Z` : throughCentre ? `M0 0L${places}Z` : `M${places}`;
  };
  const found = estimate.detected === false ? [] : estimate.sources.map((source) => source.angle_deg);
  return dial(
    found.length ? `Spectrum with a source at ${degrees(found[0], 1)}` : "Spectrum with no source",
    [...spectra.flatMap((spectrum) => spectrum.angle_deg), ...found],
    spectra.length ? rings : [],
    estimate.spectrum && [
      h("path.own.area.borderless", { d: outline(estimate.spectrum, true) }),
      h("path.own.line", { d: outline(estimate.spectrum) }),
    ],
    music?.spectrum && h("path.reference.line", { d: outline(music.spectrum) }),
    found.length > 0 &&
      estimate.interval_deg &&
      h("path.interval", { d: sector(...estimate.interval_deg, 0, 1) }),
    found.map((angle) => h("path.needle", { d: ray(angle, 0, 1) })),
    trueDeg.map((angle) =>
      h("path.truth", { d: `M${place(angle, 1)}L${place(angle - 1.5, 1.05)}L${place(angle + 1.5, 1.05)}Z` }),
    ),
  );
}
