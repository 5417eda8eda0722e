import { byId, write } from "./dom.js";

const STOPS = [[24, 30, 66], [44, 92, 138], [52, 160, 150], [160, 212, 110], [252, 240, 150]];
const canvas = byId("states");
let states = null;

function colourAt(share) {
  const position = share * (STOPS.length - 1);
  const low = Math.min(Math.floor(position), STOPS.length - 2);
  return STOPS[low].map((value, index) => value + (position - low) * (STOPS[low + 1][index] - value));
}

function paint(target, rows, highest) {
  const image = new ImageData(rows[0].length, rows.length);
  rows.flat().forEach((state, index) => image.data.set([...colourAt(state / highest), 255], 4 * index));
  Object.assign(target, { width: image.width, height: image.height });
  target.getContext("2d").putImageData(image, 0, 0);
}

export function drawElements({ solution, status }) {
  states = solution.states;
  write(byId("states-high"), status.table.states - 1);
  if (states) paint(canvas, [...states].reverse(), Math.max(1, status.table.states - 1));
  else canvas.width = 1;
  if (!canvas.matches(":hover")) write(byId("element"), states ? "" : "Unknown: a job has the antenna");
}

canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
  const strip = canvas.height - 1 - Math.floor((offsetY / canvas.clientHeight) * canvas.height);
  const element = Math.floor((offsetX / canvas.clientWidth) * canvas.width);
  const state = states?.[strip]?.[element];
  if (state !== undefined) write(byId("element"), `[${strip}][${element}] = ${state}`);
});

paint(byId("states-ramp"), [[...Array(64).keys()]], 63);
