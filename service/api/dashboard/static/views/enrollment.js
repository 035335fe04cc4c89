// Letting devices in, and closing the door.

import { act } from "../actions.js";
import { call } from "../api.js";
import { change, h } from "../dom.js";
import { watch } from "../live.js";
import { card, notice } from "../parts.js";
import { agentCommand } from "./first-steps.js";

const ROUTE = "admin/enrollment";
const state = { token: null };

export function enrollmentCard() {
  const enrollment = watch(ROUTE, 10_000).data;
  if (!enrollment) return null;
  const { open } = enrollment;
  const buttons = h(
    "div.buttons",
    h("button", { onclick: renew }, "New token"),
    open && h("button", { onclick: close }, "Close enrolment"),
  );
  const hint = open ? "Open: a device with the enrolment token can join." : "Closed: a new token opens it.";
  return card(
    "Enrolment",
    { hint, aside: buttons },
    open && state.token && notice("good", "The command holds the new token, which is shown only here."),
    open && agentCommand("--array ula:8 --data captures.npz", state.token),
  );
}

const renew = () =>
  act({
    question: "Make a new enrolment token?",
    detail: "The old one stops working. Enrolled devices go on.",
    verb: "Make token",
    work: async () => change(state, await call("POST", ROUTE)),
  });

const close = () =>
  act({
    question: "Close enrolment?",
    detail: "No device can join until you make a new token. Enrolled devices go on.",
    verb: "Close enrolment",
    work: () => call("DELETE", ROUTE),
    done: "Enrolment is closed.",
  });
