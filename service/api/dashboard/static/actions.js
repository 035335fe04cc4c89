// What surrounds a change: the question before it, and the message after it.

import { h, patch } from "./dom.js";
import { refresh } from "./live.js";

const MESSAGE_MS = 5000;
let messageTimer;

/** Ask, do the `work`, and say how it went. */
export async function act({ question, detail, verb, danger = false, work, done }) {
  if (question && !(await confirmed(question, detail, verb, danger))) return;
  try {
    await work();
    await refresh();
    if (done) say(done);
  } catch (error) {
    say(error.message, { failed: true });
  }
}

/** A failure stays until it is dismissed. */
export function say(text, { failed = false } = {}) {
  const show = (...children) => patch(document.getElementById("messages"), children);
  const dismiss = h("button.quiet", { onclick: () => show() }, "Dismiss");
  show(h("div.message", { class: failed && "bad" }, h("span", text), failed && dismiss));
  clearTimeout(messageTimer);
  if (!failed) messageTimer = setTimeout(show, MESSAGE_MS);
}

export function saveFile(name, blob) {
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(blob),
    download: name,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function confirmed(question, detail, verb, danger) {
  const dialog = document.getElementById("question");
  return new Promise((resolve) => {
    const answer = (yes) => () => {
      dialog.close();
      resolve(yes);
    };
    dialog.oncancel = answer(false);
    patch(dialog, [
      h("h2", { id: "question-title" }, question),
      h("p", detail),
      h(
        "div.buttons",
        h("button", { onclick: answer(false) }, "Go back"),
        h("button.primary", { class: danger && "danger", onclick: answer(true) }, verb),
      ),
    ]);
    dialog.showModal();
  });
}
