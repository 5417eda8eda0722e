import { byId, notify, write } from "./dom.js";
import { drawBand } from "./band.js";
import { drawElements } from "./elements.js";
import { drawField } from "./field.js";
import { drawMarkers } from "./markers.js";
import { drawPanels, drawSinr } from "./panels.js";
import { command } from "./requests.js";

const PATIENCE_MS = 8000;
const RETRY_MS = 1000;
let frame = null;
let chosenStream = null;

function draw() {
  showProblem(frame.problem && "Daemon gone", frame.problem);
  if (!frame.status) return;
  const mayControl = frame.allow_control && !frame.problem;
  if (chosenStream >= frame.streams.length) chosenStream = null;
  byId("safe").hidden = !frame.allow_control;
  byId("read-only").hidden = frame.allow_control;
  drawField(frame, chosenStream);
  drawMarkers(frame, mayControl);
  drawSinr(frame, chosenStream, choose);
  drawBand(frame, chosenStream);
  drawElements(frame);
  drawPanels(frame);
}

function choose(stream) {
  chosenStream = stream === chosenStream ? null : stream;
  drawField(frame, chosenStream);
  drawSinr(frame, chosenStream, choose);
  drawBand(frame, chosenStream);
}

function showProblem(title, detail) {
  const lamp = byId("connection");
  lamp.className = `lamp ${title ? "bad" : "good"}`;
  write(lamp, title || "Live");
  document.body.classList.toggle("gone", Boolean(title));
  document.title = title ? `${title} · dmactl monitor` : "dmactl monitor";
  notify(byId("problem"), title && `${title}. ${detail} What is shown is the last known state.`);
}

async function nextFrame(version) {
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const reply = await fetch(`page/frame?after=${version}`, { signal });
    return reply.ok ? await reply.json() : null;
  } catch {
    return null;
  }
}

byId("safe").addEventListener("click", () => command("safe", {}));

// The next frame is asked for only once this one is drawn, and never by a hidden tab.
for (let version = ""; ; ) {
  const next = await nextFrame(version);
  version = next?.version ?? "";
  if (next) {
    frame = next;
    draw();
    await new Promise(requestAnimationFrame);
  } else {
    showProblem("Monitor gone", "The dmactl monitor process does not answer.");
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
