// An answer of /estimate: the angle and how far to trust it, its spectrum, and for many captures their track.

import { saveFile } from "../actions.js";
import { dial } from "../charts/dial.js";
import { legend, lineChart } from "../charts/lines.js";
import { linearScale } from "../charts/scales.js";
import { spectrumDial } from "../charts/spectrum.js";
import { change, h } from "../dom.js";
import { count, degrees, fixed, percent } from "../format.js";
import { card, figures, notice } from "../parts.js";

const angle = (value) => degrees(value, 1);
const isFound = (estimate) => estimate?.angle_deg != null && estimate.detected !== false;

export function answerCard(input, outcome) {
  const { answer, fault, isPending } = outcome ?? {};
  const save = () => saveFile("estimates.json", new Blob([JSON.stringify(answer)], { type: "application/json" }));
  const hint = isPending ? "Estimating…" : input ? input.note : "Boresight points up, and angles turn counter-clockwise.";
  return h(
    "div.stack.answer",
    { "aria-busy": Boolean(isPending) },
    card(
      input?.title ?? "No captures yet",
      { hint, aside: answer && h("button.quiet", { onclick: save }, "Save JSON") },
      fault && h("p.notice.bad", { role: "alert" }, fault.message),
      answer ? chosenEstimate(input, outcome) : dial("No spectrum yet", [], [[0.25], [0.5], [0.75]]),
    ),
    answer?.estimates.length > 1 && trackCard(outcome),
  );
}

function chosenEstimate(input, { answer, music, row }) {
  const [estimate, byMusic, trueDeg] = [answer.estimates[row], music?.estimates[row], input.trueDeg?.[row]];
  if (estimate.error) return notice("bad", estimate.error.detail);
  const keys = [
    estimate.spectrum && { name: answer.model ?? "Spectrum", class: "own" },
    byMusic?.spectrum && { name: "MUSIC", class: "reference" },
    isFound(estimate) && { name: "Angle and 90% interval", class: "needle" },
    trueDeg?.length && { name: "True angle", class: "truth" },
  ];
  return h(
    "div.stack",
    h("div.verdict", headline(estimate), figures(facts(estimate, byMusic, trueDeg))),
    estimate.warnings.map((warning) => notice("warn", warning.message)),
    spectrumDial(estimate, byMusic, trueDeg),
    legend(keys.filter(Boolean)),
  );
}

function headline(estimate) {
  if (!isFound(estimate)) return h("output", h("b", "No source"), h("span.hint", "Nothing stands out from the noise."));
  const [low, high] = estimate.interval_deg ?? [];
  const digits = high - low < 0.5 ? 2 : 1;
  return h(
    "output",
    h("b", degrees(estimate.angle_deg, digits)),
    low != null && h("span.hint", `90% interval ${degrees(low, digits)} to ${degrees(high, digits)}`),
  );
}

function facts(estimate, byMusic, trueDeg) {
  const angles = (sources) => sources.map((source) => angle(source.angle_deg)).join(", ");
  const own = [
    estimate.bearing_deg != null && ["Compass bearing", angle(estimate.bearing_deg)],
    estimate.sources.length > 1 && ["Other sources", angles(estimate.sources.slice(1))],
    ["Confidence", percent(estimate.confidence)],
    estimate.snr_db != null && ["SNR", `${fixed(estimate.snr_db, 1)} dB`],
  ];
  return [
    ...(isFound(estimate) ? own : []),
    byMusic && ["MUSIC", isFound(byMusic) ? angles(byMusic.sources) : "no source"],
    trueDeg?.length && ["True", trueDeg.map(angle).join(", ")],
  ].filter(Boolean);
}

function trackCard(outcome) {
  const { answer: { estimates }, music, row } = outcome;
  const points = (list) => list.map((each, index) => [index + 1, isFound(each) ? each.angle_deg : null]);
  const series = [
    music && { name: "MUSIC", class: "reference", scatter: true, points: points(music.estimates) },
    { name: outcome.answer.model ?? "Angle", class: "own", scatter: true, points: points(estimates) },
  ].filter(Boolean);
  const x = { title: "Capture", format: count, include: [1, estimates.length], scale: (ends) => linearScale(ends, { tight: true, leastStep: 1 }) };
  const show = (number) => change(outcome, { row: number - 1 });
  const { file, time_s: seconds } = estimates[row];
  const hint = [
    `Capture ${count(row + 1)} of ${count(estimates.length)}`,
    file,
    seconds != null && `${fixed(seconds, 3)} s`,
    `${count(estimates.filter(isFound).length)} with a source`,
  ];
  const slider = { type: "range", min: 1, max: estimates.length, value: row + 1, "aria-label": "Capture" };
  return card(
    "Track",
    { hint: hint.filter(Boolean).join(" · "), aside: legend(series) },
    lineChart("Angle by capture", series, x, { format: degrees }, { onpick: show, markX: row + 1 }),
    h("input", { ...slider, oninput: ({ target }) => show(Number(target.value)) }),
  );
}
