// Building and wording what the page shows. Text only ever becomes text nodes, never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function mergeChildren(shown, wanted) {
  const children = [...wanted.childNodes];
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (!old) shown.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.cloneNode().isEqualNode(child.cloneNode())) mergeChildren(old, child);
    else old.replaceWith(child);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}

// Touches only what differs, so that focus, scrolling and a selection outlive an update.
export function show(id, ...children) {
  mergeChildren(document.getElementById(id), html("div", {}, ...children));
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  for (; bytes >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit ? 1 : 0)} ${units[unit]}`;
}

export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const parts = [[86400, Infinity, "d"], [3600, 24, "h"], [60, 60, "m"], [1, 60, "s"]]
    .filter(([scale]) => scale <= whole).slice(0, 2)
    .map(([scale, limit, unit]) => [Math.floor(whole / scale) % limit, unit]);
  return parts.filter(([count]) => count).map((part) => part.join("")).join(" ") || "0s";
}

export function latency(microseconds) {
  const rounded = Number(Math.round(microseconds).toPrecision(3));
  if (rounded < 1e3) return `${rounded} µs`;
  return rounded < 1e6 ? `${rounded / 1e3} ms` : `${rounded / 1e6} s`;
}

export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((factor) => factor * power >= value);
}

// The room for a chart in this card.
export function plotWidth(id) {
  const card = document.getElementById(id);
  return card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft);
}
