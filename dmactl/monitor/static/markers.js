// The users on the field, moved by pointer or by arrow keys.
import { byId, make, percent, resize, tint, write } from "./dom.js";
import { command } from "./requests.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const KEY_STEP = 0.02; // of the room's depth
const wanted = new Map(); // by user: where it was put, until a frame shows the outcome
let shown = null;
let sending = false;

export function drawMarkers(frame, mayControl) {
  shown = { frame, mayControl };
  const { places_m: places, place_kinds: kinds, room, streams } = frame;
  for (const [user, wish] of wanted) {
    if (wish.generation <= frame.solution.generation) wanted.delete(user);
  }
  resize(byId("markers"), ".marker", places.length, newMarker).forEach((marker, user) => {
    marker.hidden = places[user] === null;
    if (marker.hidden) return;
    const [x, z] = placeOf(user), y = places[user][1];
    const isEstimate = kinds[user] !== "given";
    marker.disabled = !mayControl || isEstimate;
    marker.dataset.kind = kinds[user];
    marker.style.setProperty("--bearing", `${Math.atan2(x, z)}rad`);
    marker.style.left = percent(0.5 + x / room.depth_m / 2);
    marker.style.bottom = percent(z / room.depth_m);
    const where = isEstimate ? estimated(frame.solution.estimates[user]) : `x ${x.toFixed(2)} m, z ${z.toFixed(2)} m`;
    marker.ariaLabel = marker.title = `${streams[user]}: ${where}`;
    const offPlane = Math.abs(y) > 1e-3 ? ` (y ${y.toPrecision(2)})` : "";
    write(marker.firstChild, isEstimate ? `≈ ${streams[user]}` : streams[user] + offPlane);
  });
  const hints = [
    mayControl && kinds.includes("given") && "Drag a user, or Tab to it and use the arrow keys.",
    kinds.includes("estimate") && "Dashed ring: an estimated place.",
    kinds.includes("direction") && "Dashed line: an estimated direction, range unknown.",
  ];
  write(byId("hint"), hints.filter(Boolean).join(" "));
}

function estimated({ range_m: rangeM, theta_deg: theta, phi_deg: phi, share }) {
  const range = rangeM ? `${rangeM.toPrecision(2)} m` : "range unknown";
  return `estimated θ ${theta.toFixed(1)}°, φ ${phi.toFixed(0)}°, ${range}, ${(100 * share).toFixed(0)} % of the energy`;
}

function placeOf(user) {
  const [x, , z] = shown.frame.places_m[user];
  return wanted.get(user)?.place ?? [x, z];
}

function newMarker(user) {
  const marker = make("button", "marker");
  marker.append(make("span"));
  tint(marker, user);
  let grip = null;
  marker.addEventListener("pointerdown", (event) => {
    if (marker.disabled || event.button !== 0) return;
    marker.setPointerCapture(event.pointerId);
    // The scale is held for the whole drag, or a zoom would carry the user away.
    grip = { x: event.clientX, y: event.clientY, place: placeOf(user), depthM: shown.frame.room.depth_m };
  });
  marker.addEventListener("lostpointercapture", () => (grip = null));
  marker.addEventListener("pointermove", (event) => {
    if (!grip) return;
    const right = event.clientX - grip.x, up = grip.y - event.clientY;
    if (!grip.begun && Math.hypot(right, up) < 3) return; // a click moves no hardware
    grip.begun = true;
    const metres = grip.depthM / byId("room").clientHeight;
    move(user, grip.place[0] + right * metres, grip.place[1] + up * metres);
  });
  marker.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    const stepM = shown.frame.room.depth_m * KEY_STEP * (event.shiftKey ? 5 : 1);
    const [x, z] = placeOf(user), [right, up] = ARROWS[event.key];
    move(user, x + right * stepM, z + up * stepM);
  });
  return marker;
}

// One request at a time, always for the newest place.
async function move(user, x, z) {
  wanted.set(user, { place: [x, Math.max(z, shown.frame.room.depth_m * KEY_STEP)] });
  drawMarkers(shown.frame, shown.mayControl);
  if (sending) return;
  sending = true;
  for (let next; (next = [...wanted].find(([, wish]) => !wish.sent)); ) {
    const [index, wish] = next;
    wish.sent = true;
    const reply = await command("move", { user: index, x_m: wish.place[0], z_m: wish.place[1] });
    wish.generation = reply?.generation ?? -1;
    drawMarkers(shown.frame, shown.mayControl);
  }
  sending = false;
}
