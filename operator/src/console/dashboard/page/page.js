// Draws what /state says. All text goes into the page as text nodes, never as markup.

/* global document, fetch, setTimeout, ImageData */

const SLOTS = 16384;
const COLUMNS = 256;
const POLL_MS = 500;
const PROBLEMS_SHOWN = 4;

const SHARD_COLOURS = [
  [66, 133, 214], [235, 150, 54], [58, 168, 128], [196, 98, 166], [134, 112, 214],
  [204, 186, 62], [70, 186, 208], [150, 110, 82], [140, 190, 84], [122, 134, 156],
];
const RAMP = [[34, 40, 78], [52, 98, 160], [50, 170, 150], [240, 205, 70], [235, 80, 50]];
const UNOWNED = [214, 45, 45];
const MOVING = [255, 255, 255];

const TONES = { Ready: "good", Down: "bad", Failed: "bad", Degraded: "bad", Unreachable: "bad" };

const find = (id) => document.getElementById(id);
const tone = (word) => TONES[word] ?? "busy";
const number = (value) => Math.round(value).toLocaleString("en");
const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);
const colourOf = (shard) => SHARD_COLOURS[shard.index % SHARD_COLOURS.length];

let state = null;
let owners = [];
let pointed = null;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** Leaves what has not changed alone, so that it can be selected and copied. */
function fill(id, children) {
  const present = find(id);
  const wanted = present.cloneNode(false);
  wanted.append(...children);
  if (!present.isEqualNode(wanted)) present.replaceChildren(...wanted.childNodes);
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${Math.round(bytes)} B`;
}

function swatch(colour) {
  const element = make("span", "swatch");
  element.style.background = `rgb(${colour})`;
  return element;
}

/** Reads `0-99 512`. */
function* slotsIn(ranges) {
  for (const range of ranges.split(" ").filter(Boolean)) {
    const [first, last = first] = range.split("-").map(Number);
    for (let slot = first; slot <= last; slot++) yield slot;
  }
}

function ramp(part) {
  const place = part * (RAMP.length - 1);
  const [low, high] = [RAMP[Math.floor(place)], RAMP[Math.ceil(place)]];
  return low.map((value, channel) => value + (high[channel] - value) * (place % 1));
}

function drawMap() {
  const { cluster, slots, isCounted } = state;
  const mode = document.querySelector("#modes :checked").value;
  const moving = new Set(cluster.moves.flatMap((move) => [...slotsIn(move.slots)]));
  const values = slots[mode];
  const greatest = values ? Math.max(...values) : 0;
  // One slot can outweigh the others a thousand times, so the scale is logarithmic.
  const shade = (value) => ramp(greatest ? Math.log1p(value) / Math.log1p(greatest) : 0);

  const image = new ImageData(COLUMNS, SLOTS / COLUMNS);
  for (let slot = 0; slot < SLOTS; slot++) {
    const isHatched = moving.has(slot) && (slot + Math.floor(slot / COLUMNS)) % 4 === 0;
    let colour = UNOWNED;
    if (isHatched) colour = MOVING;
    else if (owners[slot]) colour = values ? shade(values[slot]) : colourOf(owners[slot]);
    image.data.set([...colour, 255], slot * 4);
  }
  find("map").getContext("2d").putImageData(image, 0, 0);

  const label = mode === "heat" ? (rate) => `${number(rate)}/s` : size;
  const steps = RAMP.map((colour, step) => [colour, label(Math.expm1((Math.log1p(greatest) * step) / (RAMP.length - 1)))]);
  const entries = values ? steps : cluster.shards.map((shard) => [colourOf(shard), `Shard ${shard.index}`]);
  if (owners.includes(null)) entries.push([UNOWNED, "Not served"]);
  const notes = [];
  if (moving.size) notes.push("Hatched slots are moving");
  if (values && !isCounted) notes.push(mode === "heat" ? "Only Slotwise nodes count commands" : "Estimated from the number of keys");
  fill("legend", [
    ...entries.map(([colour, text]) => make("span", "", swatch(colour), text)),
    ...notes.map((text) => make("span", "", text)),
  ]);
  describePointed();
}

function describePointed() {
  if (pointed === null || !state) return fill("hover", []);
  const { keys, bytes, heat } = state.slots;
  const owner = owners[pointed] ? `shard ${owners[pointed].index}` : "not served";
  fill("hover", [`Slot ${pointed}: ${owner}, ${number(keys[pointed])} keys, ${size(bytes[pointed])}, ${heat[pointed]} commands/s`]);
}

function drawHeader({ name, phase, message, shards, problems, conditions, skew }) {
  const word = phase ?? (problems.length ? "Unsettled" : "Ready");
  document.title = `${name ?? "Cluster"}: ${word}`;
  fill("name", [name ?? "Cluster"]);
  showPhase(word, message ?? "");
  const totals = {
    Keys: number(sum(shards, "keys")),
    Memory: size(sum(shards, "bytes")),
    "Commands/s": number(sum(shards, "commandsPerSecond")),
    "Memory skew": `${number(skew.memory * 100)}%`,
  };
  fill("totals", Object.entries(totals).map(([title, value]) => make("div", "", make("dt", "", title), make("dd", "", value))));

  const lasting = conditions.filter((it) => ["SlotTooBig", "SlotsTooCoarse"].includes(it.reason) || (it.type === "Spread" && it.status === "False"));
  const lines = [...problems.filter((text) => !message || !text.endsWith(message)), ...lasting.map((it) => it.message)];
  if (lines.length > PROBLEMS_SHOWN) lines.splice(PROBLEMS_SHOWN, Infinity, `and ${lines.length - PROBLEMS_SHOWN} more`);
  fill("problems", lines.map((text) => make("li", "", text)));
}

function showPhase(word, message) {
  find("phase").className = `badge ${tone(word)}`;
  fill("phase", [word]);
  fill("message", [message]);
}

function drawMoves({ moves, migration }) {
  const line = (done, total, text) => {
    const bar = Object.assign(make("progress", ""), total ? { max: total, value: done } : {});
    return make("p", "", bar, text);
  };
  const lines = moves.map(({ from, to, slotCount, bytesDone, bytesTotal }) => {
    const part = bytesTotal ? `, ${size(bytesDone)} of ${size(bytesTotal)}` : "";
    return line(bytesDone, bytesTotal, `Moving ${number(slotCount)} slots from ${from} to ${to}${part}`);
  });
  if (migration) {
    const { bytesDone, bytesLeft, slotsLeft, secondsLeft } = migration;
    const time = secondsLeft ? `, about ${secondsLeft} s` : "";
    lines.push(line(bytesDone, bytesDone + bytesLeft, `Left in all: ${number(slotsLeft)} slots, ${size(bytesLeft)}${time}`));
  }
  fill("moves", lines);
}

function member({ name, role, state: health, lagBytes, address, host }) {
  const facts = [role, health === "Ready" ? null : health.toLowerCase(), lagBytes >= 1024 ? `${size(lagBytes)} behind` : null];
  const element = make(
    "div",
    `member ${role ?? ""}`,
    make("span", tone(health), "● "),
    make("span", "name", name),
    make("span", health === "Ready" ? "faint" : tone(health), ` ${facts.filter(Boolean).join(", ")}`),
  );
  element.title = [address, host].filter(Boolean).join(" on ");
  return element;
}

function drawShards({ shards }) {
  const zones = [...new Set(shards.flatMap((shard) => shard.members.map((it) => it.zone ?? "")))].sort();
  const heading = make(
    "tr",
    "",
    make("th", "", "Shard"),
    ...zones.map((zone) => make("th", "", zone || (zones.length > 1 ? "No zone" : "Members"))),
    ...["Slots", "Keys", "Memory", "Commands/s"].map((title) => make("th", "figure", title)),
  );
  const row = (shard) => {
    const inZone = (zone) => shard.members.filter((it) => (it.zone ?? "") === zone);
    const figures = [number(shard.slotCount), number(shard.keys), size(shard.bytes), number(shard.commandsPerSecond)];
    return make(
      "tr",
      "",
      make("td", "", swatch(colourOf(shard)), shard.index),
      ...zones.map((zone) => make("td", "", ...inZone(zone).map(member))),
      ...figures.map((figure) => make("td", "figure", figure)),
    );
  };
  fill("shards", [heading, ...shards.map(row)]);
}

function drawKeys(id, keys, format, otherwise) {
  const row = ({ name, type, slot, master, figure }) =>
    make(
      "tr",
      "",
      Object.assign(make("td", "", name), { title: name }),
      ...[type, `slot ${slot}`, master].map((text) => make("td", "faint", text)),
      make("td", "figure", format(figure)),
    );
  const none = state.isCounted ? otherwise : "Only Slotwise nodes keep this list.";
  fill(id, keys.length ? keys.map(row) : [make("tr", "", make("th", "", none))]);
}

function drawEvents(events) {
  const line = ({ atMs, isWarning, text }) =>
    make("li", "", make("time", "", new Date(atMs).toLocaleTimeString("en-GB")), make("span", isWarning ? "bad" : "", text));
  fill("events", events.length ? events.map(line) : [make("li", "faint", "None since this page was opened.")]);
}

function draw() {
  const { cluster, keys, events } = state;
  const isServed = (shard) => shard.members.some((it) => it.role === "master" && tone(it.state) !== "bad");
  owners = new Array(SLOTS).fill(null);
  for (const shard of cluster.shards.filter(isServed)) {
    for (const slot of slotsIn(shard.slots)) owners[slot] = shard;
  }
  drawHeader(cluster);
  drawMap();
  drawMoves(cluster);
  drawShards(cluster);
  drawEvents(events);
  drawKeys("big", keys.big, size, "No key takes 16 KiB.");
  drawKeys("hot", keys.hot, (rate) => `${number(rate)}/s`, "No key stands out.");
}

async function poll() {
  const gone = () => ({ error: "The dashboard does not answer." });
  const answer = await fetch("state").then((response) => response.json()).catch(gone);
  setTimeout(poll, POLL_MS);
  document.body.classList.toggle("stale", Boolean(answer.error));
  if (answer.error) return showPhase("Unreachable", answer.error);
  state = answer;
  draw();
}

function point(event) {
  const { left, top, width, height } = find("map").getBoundingClientRect();
  const cell = (offset, length, count) => Math.max(0, Math.min(count - 1, Math.floor((offset / length) * count)));
  pointed = cell(event.clientY - top, height, SLOTS / COLUMNS) * COLUMNS + cell(event.clientX - left, width, COLUMNS);
  describePointed();
}

find("modes").addEventListener("change", () => state && drawMap());
find("map").addEventListener("pointermove", point);
find("map").addEventListener("pointerleave", () => {
  pointed = null;
  describePointed();
});
poll();
