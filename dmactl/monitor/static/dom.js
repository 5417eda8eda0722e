// Text reaches the page through textContent only, so a client's name can never become markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// Leaves unchanged text alone, so that it can be selected and is not announced again.
export function write(node, text) {
  if (node.textContent !== String(text)) node.textContent = text;
}

export function notify(node, text) {
  node.hidden = !text;
  write(node, text ?? "");
}

// Keeps existing nodes, and with them the keyboard's focus.
export function resize(parent, selector, count, create) {
  const nodes = [...parent.querySelectorAll(selector)];
  for (const surplus of nodes.splice(count)) surplus.remove();
  while (nodes.length < count) nodes.push(parent.appendChild(create(nodes.length)));
  return nodes;
}

const COLOURS = [
  [76, 194, 255], [255, 180, 76], [92, 224, 160], [255, 122, 182],
  [178, 150, 255], [240, 232, 96], [255, 128, 100], [150, 226, 232],
];
export const colourOf = (stream) => COLOURS[stream % COLOURS.length];
export const tint = (node, stream) => node.style.setProperty("--colour", `rgb(${colourOf(stream)})`);
export const percent = (share) => `${100 * Math.min(1, Math.max(0, share))}%`;
