import { ApiError, signIn } from "../api.js";
import { change, h } from "../dom.js";
import { field } from "../fields.js";

const state = { fault: null };

export function signInView() {
  const token = h("input", {
    name: "token",
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "current-password",
  });
  const where = [
    "It is in the file ",
    h("code", "admin_token"),
    " in the coordinator's state folder, unless ",
    h("code", "FEDDOA_ADMIN_TOKEN"),
    " sets it.",
  ];
  return h(
    "main.sign-in",
    h(
      "form.card",
      { onsubmit },
      h("h1.brand", h("img", { src: "dashboard/icon.svg", alt: "" }), "FedDoA"),
      h("p.hint", "Direction finding, learned across a fleet of arrays."),
      h("input", { hidden: true, autocomplete: "username", value: "admin" }), // for password managers
      field("Admin token", token, where),
      state.fault && h("p.notice.bad", { role: "alert" }, state.fault),
      h("button.primary", "Sign in"),
    ),
  );
}

async function onsubmit(event) {
  event.preventDefault();
  const token = event.target.elements.token.value.trim();
  try {
    if (/[^ -~]/.test(token)) throw new ApiError("unauthorized"); // no header can carry it
    await signIn(token);
  } catch (error) {
    change(state, { fault: error.code === "unauthorized" ? "That is not the admin token." : error.message });
  }
}
