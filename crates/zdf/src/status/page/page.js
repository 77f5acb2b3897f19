// Draws status.json. Names come from the network, so they only ever go into `textContent`.

// The document lists problems first, and a table shows this many of its rows.
const MAX_ROWS = 200;
const NAMES_PER_HOST = 3;
const POLL_MS = 1000;
const TIMEOUT_MS = 10_000;
// A large fleet is polled more seldom, so that the page takes a tenth of the time at most.
const REST_PER_POLL = 9;
// The plot widens with the history, from this many seconds.
const MIN_PLOT_SECONDS = 60;

const $ = (selector) => document.querySelector(selector);
const filters = [...document.querySelectorAll(".filters button")];
let latest = null;
let chosenState = null;

function scaled(value, base, units) {
  let unit = 0;
  for (; value >= base && unit < units.length - 1; unit++) value /= base;
  return `${unit ? Number(value.toPrecision(value < 1000 ? 3 : 4)) : Math.round(value)} ${units[unit]}`;
}
const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const count = (number) => number.toLocaleString("en");
const percent = (share) => `${Math.floor(100 * share)}%`;
const loss = (share) => `${(100 * share).toFixed(1)}%`;

function ago(seconds) {
  const [length, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit} ago`;
}

// Leaves unchanged text alone, so that a selection in it lasts.
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// `describe` gives an item's state and cells. A cell is a class, a text, and a label for narrow screens.
function drawTable(id, items, describe, whenEmpty) {
  const [section, body] = [$(id), $(`${id} tbody`)];
  const shown = items.slice(0, MAX_ROWS);
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.map(describe).forEach(([state, ...cells], at) => {
    const row = body.rows[at] ?? body.insertRow();
    row.dataset.state = state;
    cells.forEach(([kind, text, label], column) => {
      const cell = row.cells[column] ?? row.insertCell();
      cell.className = kind;
      if (label) cell.dataset.label = label;
      write(cell, text);
    });
  });
  const more = items.length > MAX_ROWS ? `Showing the first ${MAX_ROWS} of ${count(items.length)}.` : "";
  write(section.querySelector(".note"), items.length ? more : whenEmpty);
  section.hidden = false;
}

function drawRate(status, note) {
  const history = status.rate_history;
  const highest = Math.max(1000, ...history);
  const decade = 10 ** Math.floor(Math.log10(highest));
  const top = decade * [1, 2, 3, 5, 10].find((step) => step * decade >= highest);
  const span = Math.max(MIN_PLOT_SECONDS, history.length - 1);
  const x = (at) => 300 - (300 * (history.length - 1 - at)) / span;
  const points = history.map((bits, at) => `${x(at)},${100 - (100 * bits) / top}`).join(" ");
  $("#plot-line").setAttribute("points", points);
  $("#plot-area").setAttribute("points", points && `${x(0)},100 ${points} 300,100`);
  write($("#plot-top"), rate(top));
  write($("#plot-span"), ago(span));
  write($("#rate-now"), rate(status.rate));
  write($("#rate-note"), note);
  $("#rate").hidden = false;
}

function describeHost(host) {
  const named = host.behind.slice(0, NAMES_PER_HOST);
  const others = host.behind_count - named.length;
  const words = { quiet: "gone quiet", receiving: `receiving ${percent(host.progress)}` };
  return [
    host.state,
    ["name", host.name],
    ["state", words[host.state] ?? host.state],
    ["names", named.join(", ") + (others ? ` and ${count(others)} more` : ""), "lacks"],
    ["faint", host.address],
    ["number", loss(host.loss), "loss"],
    ["number", ago(host.last_heard), "heard"],
  ];
}

// As in the summary, a quiet host that lacks something is behind too.
const isIn = (state, host) => host.state === state || (state === "behind" && host.state === "quiet" && host.lacking);

function drawSender(status) {
  drawRate(status, status.limit);
  for (const button of filters) {
    const { state } = button.dataset;
    write(button.firstChild, count(status.hosts.filter((host) => isIn(state, host)).length));
    button.setAttribute("aria-pressed", state === chosenState);
  }
  const wanted = $("#find").value.trim().toLowerCase();
  const matches = (text) => text.toLowerCase().includes(wanted);
  const hosts = status.hosts.filter(
    (host) => isIn(chosenState ?? host.state, host) && [host.name, host.address, ...host.behind].some(matches),
  );
  const none = status.hosts.length ? "No host matches." : "No host has reported. Silent hosts never do.";
  drawTable("#hosts", hosts, describeHost, none);
  drawTable("#on-air", status.transfers, (transfer) => [
    transfer.hosts_behind ? "quiet" : "current",
    ["name", transfer.name],
    ["state", transfer.hosts_behind ? `${count(transfer.hosts_behind)} of ${count(status.hosts.length)}` : "none"],
    ["faint hash", transfer.blake3.slice(0, 16)],
    ["number", size(transfer.bytes)],
  ], "Nothing.");
}

function drawReceiver(status) {
  drawRate(status, `with ${loss(status.loss)} loss`);
  const lists = { missed: status.missed, stalled: status.stalled, behind: status.waiting, receiving: status.transfers };
  const incomplete = Object.entries(lists).flatMap(([state, list]) => list.map((it) => ({ state, ...it })));
  drawTable("#incomplete", incomplete, ({ state, name, share, blake3, bytes }) => [
    state,
    ["name", name],
    ["state", state === "behind" ? "not taken yet" : share ? `${state} at ${percent(share)}` : state],
    ["faint hash", blake3.slice(0, 16)],
    ["number", size(bytes)],
  ], "Nothing is known to be missing.");
  drawTable("#senders", status.senders, (sender) => {
    const state = !sender.silent ? "heard" : sender.lasting ? "silent" : "ended";
    return [state, ["name", sender.address], ["state", state], ["number", ago(sender.last_heard)]];
  }, "None has been heard.");
}

function drawSummary(text, state) {
  write($("#summary"), text);
  $("#summary").dataset.state = state;
  document.title = `${text} · zdf`;
}

function draw() {
  if (!latest) return;
  write($("#role"), latest.role === "starting" ? "" : latest.role);
  write($("#where"), [latest.host, latest.group].filter(Boolean).join(" · "));
  const draws = { sender: drawSender, receiver: drawReceiver };
  draws[latest.role]?.(latest);
}

async function poll() {
  const start = performance.now();
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    latest = { ...(await response.json()), fetched: new Date() };
    draw();
    drawSummary(latest.summary, latest.current ? "current" : latest.trouble ? "behind" : "receiving");
    document.body.classList.remove("stale");
  } catch {
    const since = latest ? ` This is how things stood at ${latest.fetched.toLocaleTimeString()}.` : "";
    drawSummary(`zdf does not answer.${since}`, "silent");
    document.body.classList.add("stale");
  }
  const rest = REST_PER_POLL * (performance.now() - start);
  setTimeout(poll, Math.min(Math.max(POLL_MS, rest), TIMEOUT_MS));
}

for (const button of filters) {
  button.addEventListener("click", () => {
    chosenState = chosenState === button.dataset.state ? null : button.dataset.state;
    draw();
  });
}
$("#find").addEventListener("input", draw);
poll();
