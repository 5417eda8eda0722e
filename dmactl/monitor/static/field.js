// The field: brightness is the strongest stream's power, and hue says whose power it is.
import { byId, colourOf, make, percent, write } from "./dom.js";

const DARK = [5, 7, 10];
const SHARE = Float32Array.from({ length: 256 }, (_, level) => 10 ** (level / 85));
let drawn = {};

export function drawField({ room, streams, status }, chosenStream) {
  const note = chosenStream === null ? "all streams" : `${streams[chosenStream]} only`;
  write(byId("field-note"), `predicted, plane y = 0, ${note}`);
  byId("silent").hidden = room.levels !== null;
  byId("field").hidden = byId("field-scale").hidden = room.levels === null;
  const lengthM = status.aperture.elements_per_strip * status.aperture.element_spacing_m;
  if (drawn.depthM !== room.depth_m || drawn.lengthM !== lengthM) drawRings(room.depth_m, lengthM);
  if (room.levels !== null && (drawn.levels !== room.levels || drawn.chosenStream !== chosenStream)) {
    paint(room, chosenStream === null ? [...streams.keys()] : [chosenStream]);
    write(byId("field-low"), room.bottom_dbm);
    write(byId("field-high"), `${room.top_dbm} dBm`);
  }
  drawn = { depthM: room.depth_m, lengthM, levels: room.levels, chosenStream };
}

function paint({ levels: encoded, columns, rows }, shown) {
  const levels = atob(encoded);
  const image = new ImageData(columns, rows);
  const colours = shown.map(colourOf);
  for (let pixel = 0; pixel < rows * columns; pixel++) {
    let red = 0, green = 0, blue = 0, total = 0, strongest = 0;
    for (let index = 0; index < shown.length; index++) {
      const level = levels.charCodeAt(shown[index] * rows * columns + pixel);
      const share = SHARE[level], colour = colours[index];
      red += share * colour[0];
      green += share * colour[1];
      blue += share * colour[2];
      total += share;
      strongest = Math.max(strongest, level);
    }
    const gain = (strongest / 255) ** 2 / total;
    const at = 4 * ((rows - 1 - Math.floor(pixel / columns)) * columns + (pixel % columns));
    image.data[at] = DARK[0] + gain * red;
    image.data[at + 1] = DARK[1] + gain * green;
    image.data[at + 2] = DARK[2] + gain * blue;
    image.data[at + 3] = 255;
  }
  const canvas = Object.assign(byId("field"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function drawRings(depthM, apertureM) {
  const rings = byId("rings");
  const add = (tag, attributes) => {
    const node = rings.appendChild(document.createElementNS(rings.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  };
  rings.replaceChildren();
  byId("ring-labels").replaceChildren();
  for (const share of [0.25, 0.5, 0.75, 1]) {
    add("circle", { r: 100 * share });
    const label = make("span", "", `${Number((share * depthM).toPrecision(4))} m`);
    label.style.left = percent(0.5 + share / 2);
    byId("ring-labels").append(label);
  }
  for (const degrees of [-60, -30, 0, 30, 60]) add("line", { y2: -150, transform: `rotate(${degrees})` });
  const half = (50 * apertureM) / depthM;
  add("line", { x1: -half, x2: half, class: "aperture" });
}
