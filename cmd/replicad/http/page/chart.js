// Rates and write latency, from the differences between the counters of successive statuses.

import { duration, html, latency, plotWidth, roundUp, show, size, svg } from "./show.js";

const SPANS_MS = [30000, 60000, 120000]; // the chart widens as its history grows
const GAP_MS = 10000; // an average over a longer time, as in a hidden tab, is not drawn
const HEIGHT = 200, LEFT = 62, RIGHT = 8, TOP = 10, BOTTOM = 22;

// Lines, not a stack: the local log is written while the peer's is.
const SERIES = [
  { counter: "total_us", label: "Total", style: "total" },
  { counter: "queue_us", label: "Queue", style: "queue" },
  { counter: "local_log_us", label: "Local log", style: "local" },
  { counter: "network_us", label: "Network", style: "network" },
  { counter: "remote_log_us", label: "Remote log", style: "remote" },
];

let histories = new Map(); // by directory: its last counters, and the steps that led there

function advance(history, counters, nowMs) {
  if (!history) return { counters, nowMs, steps: [] };
  const elapsedMs = nowMs - history.nowMs;
  if (elapsedMs === 0) return history;
  const step = { endMs: nowMs, elapsedMs };
  for (const key in counters) step[key] = counters[key] - history.counters[key];
  if (Object.values(step).some((value) => value < 0)) return advance(null, counters, nowMs);
  const steps = history.steps.filter((old) => old.endMs >= nowMs - SPANS_MS.at(-1));
  steps.push(elapsedMs <= GAP_MS ? step : { endMs: nowMs });
  return { counters, nowMs, steps };
}

export function record(status) {
  histories = new Map(status.directories.map(({ name, counters }) =>
    [name, advance(histories.get(name), counters, status.uptime_ms)]));
}

// Per second, over the last step.
export function rate(name, counter) {
  const step = histories.get(name).steps.at(-1);
  return step?.elapsedMs ? step[counter] * 1000 / step.elapsedMs : 0;
}

function plot({ steps, nowMs }, width, emptyText) {
  const spanMs = SPANS_MS.find((span) => span >= nowMs - (steps[0]?.endMs ?? nowMs));
  const busy = steps.filter((step) => step.changes);
  const top = roundUp(Math.max(100, ...busy.map((step) => step.total_us / step.changes)));
  const x = (ms) => Math.round(width - RIGHT - (nowMs - ms) / spanMs * (width - LEFT - RIGHT));
  const y = (us) => Math.round(HEIGHT - BOTTOM - us / top * (HEIGHT - TOP - BOTTOM));
  const line = (counter) => steps.map((step, index) => {
    if (!step.changes) return "";
    const point = `${x(step.endMs)} ${y(step[counter] / step.changes)}`;
    return steps[index - 1]?.changes ? `L${point}` : `M${point}h0`;
  }).join("");
  const text = (left, base, anchor, words) =>
    svg("text", { x: left, y: base, "text-anchor": anchor }, words);

  return svg("svg", { height: HEIGHT, role: "img", "aria-label": "Write latency over time" },
    [0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
      svg("line", { x1: LEFT, x2: width - RIGHT, y1: y(share * top), y2: y(share * top) }),
      busy.length > 0 && text(LEFT - 8, y(share * top) + 4, "end", latency(share * top)),
    ]),
    text(LEFT, HEIGHT - 4, "start", `${duration(spanMs / 1000)} ago`),
    text(x(nowMs - spanMs / 2), HEIGHT - 4, "middle", `${duration(spanMs / 2000)} ago`),
    text(x(nowMs), HEIGHT - 4, "end", "now"),
    SERIES.map(({ counter, style }) => svg("path", { class: style, d: line(counter) })),
    busy.length === 0 && text(x(nowMs - spanMs / 2), y(top * 0.6), "middle", emptyText));
}

export function showLatency({ name, serving }) {
  const history = histories.get(name), last = history.steps.at(-1);
  show("latency",
    html("div", { class: "heading" },
      html("h2", {}, "Write latency"),
      html("span", { class: "muted" }, [
        `${Math.round(rate(name, "changes"))} changes/s`,
        `${size(rate(name, "written_bytes"))}/s written`,
        `${Math.round(rate(name, "reads"))} reads/s`,
        `${size(rate(name, "read_bytes"))}/s read`,
      ].join(" · "))),
    html("dl", { class: "legend" }, SERIES.map(({ counter, label, style }) =>
      html("div", { class: style },
        html("dt", {}, label),
        html("dd", {}, last?.changes ? latency(last[counter] / last.changes) : "–")))),
    plot(history, plotWidth("latency"),
      serving ? "No writes in this time" : "Measured on the node that serves"),
    html("small", { class: "muted" },
      "Averages of each second. The local log is written in parallel with network and remote log."));
}
