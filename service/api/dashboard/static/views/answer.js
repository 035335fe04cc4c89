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
const anglesOf = (estimate) => (isFound(estimate) ? estimate.sources.map((source) => source.angle_deg) : []);

export function answerCard(input, outcome) {
  const { answer, music, row, fault, isPending } = outcome ?? {};
  const item = answer?.estimates[row];
  const refusal = fault?.message ?? item?.error?.detail;
  const [estimate, byMusic, trueDeg] = [refusal ? null : item, music?.estimates[row], input?.trueDeg?.[row]];
  const save = () =>
    saveFile("estimates.json", new Blob([JSON.stringify(answer)], { type: "application/json" }));
  const hint = isPending
    ? "Estimating…"
    : input
      ? input.note
      : "Boresight points up, and angles turn counter-clockwise.";
  return h(
    "div.stack.answer",
    { "aria-busy": Boolean(isPending) },
    card(
      input?.title ?? "No captures yet",
      { hint, aside: answer && h("button.quiet", { onclick: save }, "Save JSON") },
      h(
        "div.verdict",
        h("output", headline(estimate)),
        estimate && figures(facts(estimate, byMusic, trueDeg)),
      ),
      refusal && h("p.notice.bad", { role: "alert" }, refusal),
      estimate?.warnings.map((warning) => notice("warn", warning.message)),
      estimate
        ? spectrumDial(estimate, anglesOf(estimate), anglesOf(byMusic), trueDeg)
        : dial("No spectrum", [], [[0.25], [0.5], [0.75]]),
      legend(estimate ? keys(estimate, byMusic, trueDeg) : []),
    ),
    answer?.estimates.length > 1 && trackCard(outcome),
  );
}

const keys = (estimate, byMusic, trueDeg) =>
  [
    estimate.spectrum && { name: "Spectrum", class: "own" },
    isFound(byMusic) && { name: "MUSIC's angle", class: "reference" },
    isFound(estimate) && { name: "Angle and 90% interval", class: "needle" },
    trueDeg?.length && { name: "True angle", class: "truth" },
  ].filter(Boolean);

function headline(estimate) {
  const lines = (large, small) => [h("b", large), " ", h("span.hint", small)];
  if (!estimate) return lines("–", "The angle and its 90% interval");
  if (!isFound(estimate)) return lines("No source", "Nothing stands out from the noise.");
  const [low, high] = estimate.interval_deg ?? [];
  // Enough decimals that a narrow interval does not round to a point. Answers have four.
  const decimals = 1 + [0.5, 0.05, 0.005].filter((width) => high - low < width).length;
  const text = (value) => degrees(value, decimals);
  return lines(text(estimate.angle_deg), low != null && `90% interval ${text(low)} to ${text(high)}`);
}

function facts(estimate, byMusic, trueDeg) {
  const listed = (angles) => angles.map(angle).join(", ");
  const own = [
    estimate.bearing_deg != null && ["Compass bearing", angle(estimate.bearing_deg)],
    estimate.sources.length > 1 && ["Other sources", listed(anglesOf(estimate).slice(1))],
    ["Confidence", estimate.confidence > 0.999 ? "> 99.9%" : percent(estimate.confidence)],
    estimate.snr_db != null && ["SNR", `${fixed(estimate.snr_db, 1)} dB`],
  ];
  return [
    ...(isFound(estimate) ? own : []),
    byMusic && ["MUSIC", isFound(byMusic) ? listed(anglesOf(byMusic)) : "no source"],
    trueDeg?.length && ["True", listed(trueDeg)],
  ].filter(Boolean);
}

function trackCard(outcome) {
  const {
    answer: { estimates },
    music,
    row,
  } = outcome;
  const points = (list) => list.map((each, index) => [index + 1, isFound(each) ? each.angle_deg : null]);
  const series = [
    music && { name: "MUSIC", class: "reference", scatter: true, points: points(music.estimates) },
    { name: outcome.answer.model ?? "Angle", class: "own", scatter: true, points: points(estimates) },
  ].filter(Boolean);
  const x = {
    title: "Capture",
    format: count,
    include: [1, estimates.length],
    scale: (ends) => linearScale(ends, { tight: true, leastStep: 1 }),
  };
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
