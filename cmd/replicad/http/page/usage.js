// The cards about what a directory holds, who uses it, and what has happened to it.

import { duration, html, latency, plotWidth, roundUp, show, size, svg } from "./show.js";

const HEIGHT = 130, LEFT = 72, RIGHT = 8, TOP = 10, BOTTOM = 22;
const FORECAST_AFTER_MS = 600000; // a shorter trend says little
const FORECAST_MAX_SECONDS = 365 * 86400;

function heading(title, remark) {
  return html("div", { class: "heading" },
    html("h2", {}, title), html("span", { class: "muted" }, remark));
}

function table(titles, rows) {
  return html("div", { class: "table" }, html("table", {},
    html("thead", {}, html("tr", {}, titles.map((title) => html("th", { scope: "col" }, title)))),
    html("tbody", {}, rows.map((cells) => html("tr", {}, cells.map((cell) => html("td", {}, cell)))))));
}

function nothing(text) {
  return html("p", { class: "muted empty" }, text);
}

function clock(date) {
  const two = (number) => String(number).padStart(2, "0");
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())} ` +
    [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":");
}

const USAGE_TITLES = ["Ops/s", "Written/s", "Read/s", "Latency"];

function usage(row) {
  if (!row.latency_us && !row.queries_per_second && !row.ops_per_second) return ["idle", "–", "–", "–"];
  return [`${row.ops_per_second}`, size(row.written_bytes_per_second),
    size(row.read_bytes_per_second), row.latency_us === null ? "–" : latency(row.latency_us)];
}

function limitText(limit) {
  return [limit?.iops && `${limit.iops} ops/s`, limit?.rate_bytes && `${size(limit.rate_bytes)}/s`]
    .filter(Boolean).join(", ") || "none";
}

// The busy ones, and then those that are only connected.
function clientRows({ load, nfs_clients: connected }) {
  const connections = new Map(connected.map((client) => [client.address, client.connections]));
  const idle = connected.filter(({ address }) => !load.clients.some((busy) => busy.address === address));
  return [...load.clients, ...idle].map((client) =>
    [client.address === "local" ? "this node's mount" : client.address, ...usage(client),
      `${connections.get(client.address) ?? "–"}`]);
}

export function showLoad(directory) {
  const { load } = directory;
  if (!load) {
    show("load", heading("Who is using it"), nothing("Measured on the node that serves."));
    return;
  }
  const clients = clientRows(directory);
  show("load",
    heading("Who is using it", `The busiest of the last ${Math.round(load.span_ms / 1000)} s`),
    load.vms.length === 0 ? nothing("No VM is busy.") :
      table(["VM", ...USAGE_TITLES, "Of it held", "Limit"], load.vms.map((vm) =>
        [vm.path, ...usage(vm), vm.held_us ? latency(vm.held_us) : "–", limitText(vm.limit)])),
    clients.length === 0 ? nothing("No client is connected.") :
      table(["Client", ...USAGE_TITLES, "Connections"], clients));
}

function trendText(points, freeBytes) {
  const [firstMs, firstBytes] = points[0], [lastMs, lastBytes] = points.at(-1);
  const spanMs = lastMs - firstMs, growth = lastBytes - firstBytes;
  if (spanMs < 1000) return "";
  const time = duration(spanMs / 1000), secondsLeft = freeBytes / growth * spanMs / 1000;
  if (growth === 0) return `No change in ${time}`;
  if (growth < 0) return `Down ${size(-growth)} in ${time}`;
  const foreseen = spanMs >= FORECAST_AFTER_MS && freeBytes > 0 && secondsLeft < FORECAST_MAX_SECONDS;
  return `Up ${size(growth)} in ${time}${foreseen ? `: full in ${duration(secondsLeft)} at that pace` : ""}`;
}

function trendPlot(points) {
  const width = plotWidth("space"), [nowMs] = points.at(-1);
  const spanMs = Math.max(nowMs - points[0][0], 1000);
  const most = Math.max(1024, ...points.map(([, bytes]) => bytes));
  const unit = 1024 ** Math.floor(Math.log2(most) / 10), top = unit * Math.min(1024, roundUp(most / unit));
  const x = (ms) => Math.round(width - RIGHT - (nowMs - ms) / spanMs * (width - LEFT - RIGHT));
  const y = (bytes) => Math.round(HEIGHT - BOTTOM - bytes / top * (HEIGHT - TOP - BOTTOM));
  return svg("svg", { height: HEIGHT, role: "img", "aria-label": "Used space over time" },
    [0, top / 2, top].flatMap((bytes) => [
      svg("line", { x1: LEFT, x2: width - RIGHT, y1: y(bytes), y2: y(bytes) }),
      svg("text", { x: LEFT - 8, y: y(bytes) + 4, "text-anchor": "end" }, size(bytes)),
    ]),
    svg("text", { x: LEFT, y: HEIGHT - 4 }, `${duration(spanMs / 1000)} ago`),
    svg("text", { x: width - RIGHT, y: HEIGHT - 4, "text-anchor": "end" }, "now"),
    svg("polyline", { class: "local", points: points.map(([ms, bytes]) => `${x(ms)},${y(bytes)}`).join(" ") }));
}

export function showSpace({ space }, history, nowMs) {
  if (!space) {
    show("space", heading("Space"), nothing("Not known while the copy has failed."));
    return;
  }
  const { used_bytes: used, free_bytes: free, quota_bytes: quota } = space;
  const points = [...(history?.used ?? []).filter(([ms]) => ms < nowMs), [nowMs, used]];
  const tone = space.full ? "critical" : space.nearly_full ? "at-risk" : "local";
  show("space",
    heading("Space", trendText(points, free)),
    html("p", { class: `gauge ${tone}` },
      html("b", {}, `${size(used)} used`), ` · ${size(free)} free`, quota && ` · quota ${size(quota)}`,
      space.nearly_full && html("span", { class: "toned" }, space.full ? " · full" : " · nearly full"),
      svg("svg", { height: 10, "aria-hidden": "true" },
        svg("rect", { width: "100%", height: 10, rx: 5 }),
        svg("rect", { class: "used", width: `${100 * used / Math.max(used + free, 1)}%`, height: 10, rx: 5 }))),
    trendPlot(points));
}

export function showSnapshots({ name, snapshots }) {
  const { count, held_bytes: held, shared_bytes: shared, largest } = snapshots;
  if (count === 0) {
    show("snapshots", heading("Snapshots"), html("p", { class: "muted empty" }, "None. To take one, run: ",
      html("code", {}, `replicactl snapshot ${name} create SNAP`)));
    return;
  }
  show("snapshots",
    heading("Snapshots", `${count} in all · ${size(held)} kept only for them · ${size(shared)} saved by sharing`),
    largest.length > 0 && table(["Name", "Of", "Taken", "Deleting frees"],
      largest.map(({ name: snapshot, path, time, bytes }) =>
        [snapshot, path, clock(new Date(time * 1000)), size(bytes)])),
    count > largest.length && html("p", { class: "muted empty" },
      "Only those that hold the most space are listed. For all, run: ",
      html("code", {}, `replicactl snapshot ${name} list`)));
}

export function showEvents(history) {
  const events = history?.events ?? [];
  show("events", heading("Recent events", "On this node, the newest first"),
    events.length === 0 ? nothing("None.") :
      html("ol", {}, [...events].reverse().map(({ time, text }) =>
        html("li", {}, html("time", { class: "muted", datetime: time }, clock(new Date(time))),
          html("span", {}, text)))));
}
