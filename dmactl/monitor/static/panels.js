// The figures beside the field.
import { byId, make, percent, resize, tint, write } from "./dom.js";

const SHORT_BY_DB = 1;
const milliwatts = (value) => (value === null ? "–" : `${value.toPrecision(3)} mW`);
const decibels = (value) => value?.toFixed(1) ?? "–";
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const listed = new Map();

export function drawSinr({ solution, streams, measured }, chosenStream, choose) {
  const users = solution.users ?? [];
  const targets = users.map((user) => user.sinr_db);
  const lowDb = Math.min(0, Math.min(...targets) - 10), highDb = Math.max(...targets) + 5;
  const share = (valueDb) => percent((valueDb - lowDb) / (highDb - lowDb));
  const isOld = measured !== null && measured.generation !== solution.generation;
  const groups = resize(byId("sinr"), "tbody", streams.length, (stream) => newUser(stream, choose));
  groups.forEach((group, stream) => {
    const button = group.querySelector("button");
    write(button, streams[stream]);
    button.ariaPressed = stream === chosenStream;
    const values = [targets[stream], solution.sinr_db?.[stream], measured?.sinr_db[stream]];
    const cells = group.querySelectorAll(".number"), marks = group.querySelectorAll("i");
    const [predictedMark, measuredMark, targetMark] = marks;
    [targetMark, predictedMark, measuredMark].forEach((mark, column) => {
      write(cells[column], decibels(values[column]));
      cells[column].classList.toggle("short", values[column] < targets[stream] - SHORT_BY_DB);
      mark.hidden = values[column] === undefined;
      mark.style[mark === predictedMark ? "width" : "left"] = share(values[column]);
    });
    for (const node of [cells[2], measuredMark]) node.classList.toggle("old", isOld);
  });
  const notes = [users.length ? "Bar: predicted. Line: target." : "No users are being served."];
  if (measured) notes.push(`Ring: measured at generation ${measured.generation}.`);
  if (solution.offsets_hz) notes.push("Figures are those of the worst tone.");
  if (solution.best_effort) notes.push("Best effort: the targets are out of reach.");
  write(byId("sinr-note"), notes.join(" "));
}

function newUser(stream, choose) {
  const group = make("tbody"), button = make("button", "lamp"), bar = make("div", "bar");
  tint(group, stream);
  button.title = "Show only this stream";
  button.addEventListener("click", () => choose(stream));
  const name = Object.assign(make("th"), { scope: "row" });
  name.append(button);
  group.insertRow().append(name, ...[0, 1, 2].map(() => make("td", "number")));
  bar.append(make("i"), make("i", "measured"), make("i", "target"));
  const barRow = Object.assign(group.insertRow(), { ariaHidden: true });
  Object.assign(barRow.insertCell(), { colSpan: 4 }).append(bar);
  return group;
}

export function drawPanels(frame) {
  const { aperture, emulated } = frame.status;
  const backend = emulated ? "emulated hardware" : frame.status.backend;
  const size = `${aperture.strips} × ${aperture.elements_per_strip}`;
  const chains = `${aperture.feeds} RF chain${aperture.feeds === 1 ? "" : "s"}`;
  const shared = aperture.feeds < aperture.strips ? ` on ${chains}` : "";
  const gigahertz = Number((aperture.frequency_hz / 1e9).toPrecision(6));
  write(byId("antenna"), `${size} elements${shared} · ${gigahertz} GHz · ${backend} · ${frame.endpoint}`);
  write(byId("generation"), frame.solution.generation);
  drawPower(frame.solution);
  drawHealth(frame.status, frame.solution);
  drawChanges(frame.changes);
}

function drawPower(solution) {
  const { radiated_power_mw: radiated, digital_bound_mw: bound, gap_to_bound_db: gap } = solution;
  write(byId("gap"), gap === null ? "–" : `${gap.toFixed(2)} dB`);
  write(byId("drive"), milliwatts(solution.drive_power_mw));
  for (const [name, value] of Object.entries({ radiated, bound })) {
    write(byId(name), milliwatts(value));
    byId(`${name}-bar`).style.width = percent(value / (Math.max(radiated, bound) || 1));
  }
  const times = Object.entries(solution.timing_ms).map(([step, ms]) => `${step} ${ms.toFixed(1)} ms`);
  write(byId("method"), solution.method ?? "Time");
  write(byId("timing"), times.join(" · ") || "–");
}

function drawHealth({ links, delivery, lease, jobs, warnings }, solution) {
  write(byId("delivery"), `pattern ${delivery}`);
  byId("unknown").hidden = delivery !== "unknown";
  const left = lease && `${Math.max(0, lease.expires_in_s).toFixed(0)} s left`;
  write(byId("lease"), lease ? `Held by ${lease.holder}, ${left}` : "Free");
  list("links", links, ({ name, healthy, detail }) => [
    make("span", `lamp ${healthy ? "good" : "bad"}`, `${name} ${healthy ? "up" : "DOWN"}`),
    make("span", "quiet", detail),
  ]);
  list("jobs", jobs, ({ command, client, detail, progress }) => [
    make("span", "", command),
    make("span", "quiet", [client, detail].filter(Boolean).join(" · ")),
    Object.assign(make("progress"), { ariaLabel: command }, progress !== null && { value: progress }),
  ]);
  list("warnings", [...warnings, ...solution.warnings], (text) => [make("span", "lamp warn", text)]);
}

function list(id, entries, contentOf) {
  const key = JSON.stringify(entries);
  if (listed.get(id) === key) return;
  listed.set(id, key);
  const items = entries.map((entry) => {
    const item = make("li");
    item.append(...contentOf(entry));
    return item;
  });
  byId(id).replaceChildren(...(items.length ? items : [make("li", "quiet", "None")]));
}

function drawChanges(changes) {
  resize(byId("changes"), "tr", changes.length, () => make("tr")).forEach((row, index) => {
    const { generation, time, command, client, radiated_power_mw: radiated } = changes[index];
    const texts = [generation, clock.format(time * 1e3), command, client, milliwatts(radiated)];
    resize(row, "td", texts.length, () => make("td")).forEach((cell, at) => write(cell, texts[at]));
  });
}
