// What an empty server shows: the commands that come next.

import { serverUrl } from "../api.js";
import { h } from "../dom.js";
import { counted } from "../format.js";
import { watch } from "../live.js";
import { card, command } from "../parts.js";

const quoted = (word) => (/^[\w:/.@=+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

export function agentCommand(source, token) {
  const enroll = token ? quoted(token) : '"$(cat feddoa-state/enroll_token)"';
  const server = `--server ${quoted(serverUrl)} --enroll-token=${enroll}`;
  return command(`edge_agent ${server} --name site-1 --state-dir site-1 ${source}`);
}

export function firstSteps(title) {
  const online = watch("admin/devices").data?.filter((device) => device.online).length ?? 0;
  const step = (isDone, name, ...content) => h("li", { class: isDone && "done" }, h("h3", name), content);
  return card(
    title,
    { hint: "Three steps lead from here to a bearing. This page follows as you take them." },
    h(
      "ol.steps",
      step(
        online > 0,
        online ? `${counted(online, "device")} online` : "Start an agent on each device",
        h("p", "This one simulates its captures. Give ", h("code", "--data PATH"), " to use real ones."),
        agentCommand("--simulate"),
      ),
      step(
        false,
        "Start a run",
        h("p", "Fill in ", h("a", { href: "#/runs/new" }, "the form"), ", or take every default:"),
        command(`feddoa runs start --server ${quoted(serverUrl)}`),
      ),
      step(
        false,
        "Ask for a bearing",
        h("p", "Drop a file on ", h("a", { href: "#/try" }, "Try it"), ", where MUSIC works even now, or:"),
        command(`feddoa estimate capture.npy --server ${quoted(serverUrl)}`),
      ),
    ),
  );
}
