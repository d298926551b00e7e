// Asks for the status every second, and shows it.

import { rate, record, showLatency } from "./chart.js";
import { capital, duration, html, show, size } from "./show.js";
import { showEvents, showLoad, showSnapshots, showSpace } from "./usage.js";

const POLL_MS = 1000;
const PATIENCE_MS = 5000; // replicad gives a directory that hangs 3 s
const NAMES_LISTED = 8;

// The worst first.
const HEADLINES = {
  "critical": "✕ Action is needed",
  "at-risk": "▲ Your data is at risk",
  "warning": "● Your data is safe, with a warning",
  "ok": "✓ Your data is safe",
};

let status = null; // the last that came
let heardAt = null;
let failure = null; // why none came since
let history = null; // of one directory, with its name

function worstFirst(directories) {
  const rank = (directory) => Object.keys(HEADLINES).indexOf(directory.health);
  return [...directories].sort((left, right) => rank(left) - rank(right) ||
    left.name.localeCompare(right.name, "en", { numeric: true }));
}

function address(directory) {
  return `#${encodeURIComponent(directory.name)}`;
}

function verdict() {
  if (failure) {
    const age = heardAt ? ` What is shown below is ${duration((Date.now() - heardAt) / 1000)} old.` : "";
    return ["unknown", "? replicad does not answer", `${failure}.${age}`];
  }
  if (status.directories.length === 0) {
    return ["unknown", "No directories yet", withCommands("To make one, run: replicactl create NAME")];
  }
  return [status.health, HEADLINES[status.health], status.summary];
}

function showVerdict() {
  const [tone, headline, text] = verdict();
  show("verdict", html("div", { class: tone }, html("h1", {}, headline), html("p", {}, text)));
  document.title = `${headline} · ${status?.node ?? "replicafs"}`;
}

function withCommands(text) {
  return text.split(/(replicactl .*?)(?=[,.] |$)/).map((part, index) =>
    index % 2 ? html("code", {}, part) : part);
}

// One cause often strikes many directories, and is then told once.
function showProblems(directories) {
  const groups = new Map();
  for (const directory of directories.filter(({ problem }) => problem)) {
    const key = `${directory.health} ${directory.problem}`;
    groups.set(key, [...groups.get(key) ?? [], directory]);
  }
  show("problems", [...groups.values()].map((group) => {
    const [{ health, problem, action }] = group, more = group.length - NAMES_LISTED;
    return html("div", { class: `card problem ${health}` },
      group.slice(0, NAMES_LISTED).flatMap((directory, index) =>
        [index > 0 && ", ", html("a", { href: address(directory) }, directory.name)]),
      more > 0 && ` and ${more} more`,
      html("p", {}, capital(problem)),
      action && html("p", {}, html("b", {}, "What to do: "), withCommands(action),
        group.some((other) => other.action !== action) && " (likewise for the others)"));
  }));
}

function percent(done, total) {
  return total > 0 ? Math.min(100, Math.floor(100 * done / total)) : 0;
}

function stateText({ responding, state, resync }) {
  if (!responding) return "no answer";
  return resync ? `resyncing ${percent(resync.bytes_done, resync.bytes_total)}%` : state;
}

function showList(directories, chosen) {
  show("list",
    html("h2", {}, directories.length === 1 ? "1 directory" : `${directories.length} directories`),
    directories.map((directory) => html("a",
      { href: address(directory), class: directory.health,
        "aria-current": directory === chosen ? "true" : null },
      html("b", {}, directory.name),
      html("span", { class: "toned" }, stateText(directory)),
      html("small", {}, directory.role),
      html("small", {}, directory.serving && `${size(rate(directory.name, "written_bytes"))}/s`))));
}

function member(style, kind, name, where, condition) {
  return html("div", { class: `member ${style}` },
    html("small", {}, kind), html("h3", {}, name), html("small", {}, where),
    html("span", { class: "toned" }, condition));
}

function thisNode({ role, serving, state, health, peer }) {
  const behind = role === "secondary" && state !== "in-sync";
  const tone = serving || state === "in-sync" ? "ok" : health;
  const duty = peer?.connected && role === "secondary" ? (behind ? "behind" : "current") : "not serving";
  return member(tone, "This node", status.node, status.address, `${role}, ${serving ? "serving" : duty}`);
}

function linkAndPeer(directory) {
  const { peer, role, state, health } = directory;
  if (!peer) {
    const advice = withCommands(`replicactl pair ${directory.name} --peer ADDRESS`);
    return [html("div", {}), member("unknown away", "Peer", "none", "For a second copy, run:", advice)];
  }
  if (!directory.responding) {
    return [html("div", { class: "link unknown away" }, "unknown"),
      member("unknown away", "Peer", peer.name, peer.address, "unknown")];
  }
  const style = !peer.connected ? "critical away" : state === "in-sync" ? "ok" : health;
  const flow = role === "primary" ? `${stateText(directory)} →` : `← ${stateText(directory)}`;
  let condition = `away for ${duration(peer.absent_seconds)}`;
  if (peer.connected && role === "secondary") condition = "primary";
  else if (peer.connected) condition = `secondary, ${state === "in-sync" ? "current" : "behind"}`;
  return [
    html("div", { class: `link ${style}` }, peer.connected ? flow : "no link"),
    member(condition === "primary" ? "ok" : style, "Peer", peer.name ?? "not met yet", peer.address,
      condition),
  ];
}

function stemAndWitness({ witness }) {
  const style = !witness ? "unknown away" : witness.reachable ? "ok" : "critical away";
  const condition = !witness ? "none" : witness.reachable ? "reachable" : "not reachable";
  return [
    html("div", { class: `stem ${style}` }),
    html("div", { class: `member witness ${style}` },
      html("small", {}, "Witness"), witness && html("p", {}, witness.address),
      html("span", { class: "toned" }, condition),
      witness?.problem && html("small", {}, witness.problem)),
  ];
}

function facts(directory) {
  const { witness, integrity, cluster_ip: ip, standby } = directory;
  const manual = witness ? "not automatic now" : "by hand";
  const { last_verify: verified, blocks_repaired: repaired, blocks_unrepairable: lost } = integrity;
  const rows = {
    "Failover": directory.peer && (directory.automatic_failover ? "automatic" : manual),
    "Log in use": `${directory.log_used_percent}%`,
    "Verified": verified ? `${duration(Date.now() / 1000 - verified)} ago` : "never",
    "Damaged blocks": repaired || lost ? `${repaired} repaired, ${lost} beyond repair` : "none found",
    "Last operation": `${directory.osn} in epoch ${directory.epoch}`,
    "Strict": directory.strict && "never one copy",
    "Cluster IP": ip && `${ip.address}, ${ip.up ? "here" : "not here"}`,
    "Standby view": standby?.running && `at OSN ${standby.osn}, ${size(standby.used_bytes)}`,
  };
  return html("dl", { class: "facts" }, Object.entries(rows).map(([label, value]) =>
    value && html("div", {}, html("dt", {}, label), html("dd", {}, value))));
}

function progress(label, done, total, secondsLeft) {
  return html("label", { class: "progress" },
    html("b", {}, `${label} ${percent(done, total)}%`),
    ` · ${size(done)} of ${size(Math.max(done, total))}`,
    secondsLeft !== null && ` · ${duration(secondsLeft)} left`,
    html("progress", { max: 100, value: percent(done, total) }));
}

function showPair(directory) {
  const { resync, integrity } = directory;
  show("pair",
    html("div", { class: `heading ${directory.health}` },
      html("h2", {}, directory.name),
      html("span", { class: "toned" }, directory.summary),
      directory.mount && html("span", { class: "muted" }, `Mounted at ${directory.mount}`)),
    resync && progress("Resync", resync.bytes_done, resync.bytes_total, resync.eta_seconds),
    integrity.deep &&
      progress("Deep verify", integrity.deep_bytes_done, integrity.deep_bytes_total, null),
    html("div", { class: "members" },
      thisNode(directory), linkAndPeer(directory), stemAndWitness(directory), facts(directory)));
}

function choose(directories) {
  return directories.find((one) => address(one) === location.hash) ?? directories[0];
}

function render() {
  if (status || failure) showVerdict();
  if (!status) return;
  const directories = worstFirst(status.directories);
  const chosen = choose(directories);
  show("node", `node ${status.node} · ${status.version} · up ${duration(status.uptime_ms / 1000)}`);
  document.getElementById("live").classList.toggle("stale", failure !== null);
  document.getElementById("directories").hidden = !chosen;
  showProblems(directories);
  if (!chosen) return;
  showList(directories, chosen);
  showPair(chosen);
  showLoad(chosen);
  showLatency(chosen);
  const past = history?.name === chosen.name ? history : null;
  showSpace(chosen, past, status.uptime_ms);
  showSnapshots(chosen);
  showEvents(past);
}

function ask(path) {
  return fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
}

async function askHistory() {
  const name = choose(worstFirst(status.directories))?.name;
  const reply = name && await ask(`history/${encodeURIComponent(name)}`);
  if (reply?.ok) history = { ...await reply.json(), name };
}

async function poll() {
  try {
    const reply = await ask("status.json");
    if (reply.ok) {
      status = await reply.json();
      heardAt = Date.now();
      record(status);
      await askHistory();
    }
    failure = reply.ok ? null : `The reply was an error (HTTP ${reply.status})`;
  } catch (error) {
    failure = error.name === "TypeError" ? "It has stopped, or cannot be reached from here"
      : `No status came within ${PATIENCE_MS / 1000} s`;
  }
  setTimeout(poll, POLL_MS);
  render();
}

addEventListener("hashchange", render);
addEventListener("resize", render);
poll();
