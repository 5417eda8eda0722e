// Each user's SINR across the band: a line for what is predicted, and dots for what was measured.
import { byId, resize, tint, write } from "./dom.js";

const LEAST_SPAN_DB = 6;
const shape = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);

export function drawBand({ solution, measured }, chosenStream) {
  const { offsets_hz: offsets, tone_sinr_db: predicted } = solution;
  const heard = measured?.tone_sinr_db;
  byId("band").hidden = !offsets || !(predicted || heard);
  if (byId("band").hidden) return;
  const values = [predicted ?? [], heard ?? []].flat(2);
  const least = Math.min(...values), most = Math.max(...values);
  const margin = Math.max(0.5, (LEAST_SPAN_DB - (most - least)) / 2);
  const lowDb = Math.floor(least - margin), highDb = Math.ceil(most + margin);
  const tones = [...offsets.keys()].sort((a, b) => offsets[a] - offsets[b]);
  const firstHz = offsets[tones[0]], lastHz = offsets[tones.at(-1)];
  const x = (tone) => (lastHz > firstHz ? (100 * (offsets[tone] - firstHz)) / (lastHz - firstHz) : 50);
  const points = (rows, user) =>
    rows ? tones.map((tone) => `${x(tone)} ${(100 * (highDb - rows[tone][user])) / (highDb - lowDb)}`) : [];

  const users = (predicted ?? heard)[0].length;
  resize(byId("band-plot"), "g", users, newUser).forEach((group, user) => {
    const [line, dots] = group.children;
    // A path of no length is drawn as a dot.
    line.setAttribute("d", points(predicted, user).map((at, n) => `${n ? "L" : "M"}${at}h0`).join(""));
    dots.setAttribute("d", points(heard, user).map((at) => `M${at}h0`).join(""));
    dots.classList.toggle("old", Boolean(heard) && measured.generation !== solution.generation);
    group.style.display = chosenStream === null || chosenStream === user ? "" : "none";
  });
  const megahertz = (hz) => `${Number((hz / 1e6).toPrecision(3))} MHz`;
  write(byId("band-high"), `${highDb} dB`);
  write(byId("band-low"), `${lowDb} dB`);
  write(byId("band-first"), megahertz(firstHz));
  write(byId("band-last"), megahertz(lastHz));
}

function newUser(user) {
  const group = shape("g"), dots = shape("path");
  dots.classList.add("dots");
  group.append(shape("path"), dots);
  tint(group, user);
  return group;
}
