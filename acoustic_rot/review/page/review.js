// People's text goes into the page through textContent alone.

const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
const address = (path) => `${path}?token=${token}`;
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const NO_ANSWER = { verdict: "", name: "" };
const KEYS = { y: "yes", n: "no", u: "unsure", c: "name" };
const MOST_UNDONE = 200;

const player = new Audio();
// A reload keeps the page and what can be undone, until the server has started again.
const stored = JSON.parse(sessionStorage.getItem(token));
let page = stored?.page ?? { queue: "", label: "", cards: [] };
let history = stored?.history ?? [];
let current = stored?.current ?? 0;
let state = { classes: [] };
let shortcuts = stored?.shortcuts ?? [];
let work = Promise.resolve();

// Requests

async function post(path, body) {
  let response;
  try {
    const headers = { "Content-Type": "application/json" };
    response = await fetch(address(path), { method: "POST", headers, body: JSON.stringify(body) });
  } catch {
    throw new Error("The server has stopped. Start `acoustic-rot review` again; earlier verdicts are safe.");
  }
  if (response.status === 403) throw new Error("The server has started again. Open its new address.");
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? "The server failed; its terminal says why.");
  if (answer.state) showState(answer.state);
  if (answer.notes?.length) showMessage("notes", answer.notes.join("\n"));
  return answer;
}

// Steps run in the order of the keys, so that quick typing judges the right cards.
// Those that wait behind a failure are dropped.
let failures = 0;
function inTurn(step) {
  const failuresBefore = failures;
  work = work.then(async () => {
    if (failures !== failuresBefore) return;
    try {
      await step();
      sessionStorage.setItem(token, JSON.stringify({ page, history, current, shortcuts }));
    } catch (error) {
      failures += 1;
      showMessage("fault", error.message);
    }
  });
}

async function turnTo(queue, label, passed = []) {
  byId("cards").ariaBusy = "true";
  showMessage("notes", "");
  try {
    const found = await post("page", { queue, label, passed });
    page = { queue: found.queue, label: found.label, cards: found.cards };
    page.cards.forEach((card) => Object.assign(card, NO_ANSWER));
    showMessage("fault", "");
    showPage();
    select(0);
  } finally {
    byId("cards").ariaBusy = "false";
  }
}

function nextPage() {
  const passed = page.cards.filter((card) => !card.verdict).map((card) => card.id);
  return turnTo(page.queue, page.label, passed);
}

async function save(card, { verdict, name }) {
  await post("answer", { card: card.id, verdict, name }).catch((error) => {
    throw new Error(`Not saved. ${error.message}`);
  });
  Object.assign(card, { verdict, name });
  showMessage("fault", "");
}

async function answer(at, verdict, name = "") {
  const card = page.cards[at];
  if (!card) return;
  const before = { ...card };
  await save(card, { verdict, name: name === card.label ? "" : name });
  history = [...history, before].slice(-MOST_UNDONE);
  showAnswers();
  const order = [...page.cards.keys()].map((step) => (at + 1 + step) % page.cards.length);
  select(order.find((other) => !page.cards[other].verdict) ?? -1);
}

async function undo() {
  const before = history.at(-1);
  if (!before) return;
  const card = page.cards.find((each) => each.id === before.id) ?? { ...before };
  await save(card, before);
  history.pop();
  if (!page.cards.includes(card)) {
    page.cards.unshift(card);
    showPage();
  }
  showAnswers();
  select(page.cards.indexOf(card));
}

function act(action, at) {
  const card = page.cards[at];
  if (!card) return;
  return action === "name" || (action === "yes" && !card.label) ? askName(at) : answer(at, action);
}

// Drawing

function showMessage(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

function showState(latest) {
  state = latest;
  const labels = state.classes.map((each) => each.label);
  // A class keeps its key while others come and go.
  shortcuts = [...new Set([...shortcuts, ...labels])].filter((label) => labels.includes(label));
  const entries = [];
  if (state.open) entries.push(queueEntry("open", "", "Open rows", counted(state.open, "row")));
  if (state.offersNew) entries.push(queueEntry("new", "", "New sounds", "to name"));
  entries.push(...state.classes.map(classEntry));
  byId("queues").replaceChildren(...entries);
  const elsewhere = state.elsewhere ? `; ${counted(state.elsewhere, "open row")} of other recordings` : "";
  byId("saved").textContent = `${counted(state.verdicts, "verdict")} in ${state.table}${elsewhere}`;
}

function queueEntry(queue, label, name, counts) {
  const entry = fromTemplate("queue");
  const button = entry.querySelector("button");
  entry.querySelector(".name").textContent = name;
  entry.querySelector(".counts").textContent = counts;
  button.ariaCurrent = String(page.queue === queue && page.label === label);
  button.onclick = () => inTurn(() => turnTo(queue, label));
  return entry;
}

function classEntry({ label, hasMore, pages, advice, ...counts }) {
  const shown = ["yes", "no", "unsure", "open"].filter((kind) => counts[kind] || kind === "yes");
  const entry = queueEntry("class", label, label, shown.map((kind) => `${counts[kind]} ${kind}`).join(" · "));
  const number = shortcuts.indexOf(label) + 1;
  entry.querySelector("button").disabled = !hasMore;
  entry.querySelector("kbd").textContent = number <= 9 ? number : "";
  entry.querySelector(".advice").textContent = advice;
  for (const [yes, size] of pages) {
    const bar = entry.querySelector(".pages").appendChild(document.createElement("span"));
    bar.textContent = yes;
    bar.title = `${yes} yes in a page of ${size}`;
    bar.style.setProperty("--share", `${(100 * yes) / size}%`);
  }
  return entry;
}

function showPage() {
  const label = page.cards.at(-1)?.label;
  let [title, hint] = label
    ? [`Is it ${label}?`, "Judge the marked part. Each page learns from the last."]
    : ["Name these sounds", "Name those that you care about. A named class can be searched for."];
  if (label && page.queue === "open") hint = "Judge the marked part. These are the table's open rows.";
  if (state.isSample) hint = "Judge the marked part. This is a random sample, so skip none.";
  if (!page.cards.length) [title, hint] = ["Nothing is left here", "Choose another list, or finish."];
  byId("title").textContent = title;
  byId("hint").textContent = hint;
  byId("cards").replaceChildren(...page.cards.map(cardElement));
  showState(state);
  showAnswers();
}

function cardElement(card, at) {
  const element = fromTemplate("card");
  element.classList.toggle("unnamed", !card.label);
  element.querySelector("img").src = address(`cards/${card.id}.svg`);
  element.querySelector(".file").textContent = element.querySelector(".file").title = card.file;
  const facts = [card.start === null ? "" : clock(card.start), card.score?.toFixed(2)];
  element.querySelector(".time").textContent = facts.filter(Boolean).join(" · ");
  element.querySelector(".time").title = "Its start in the file, and its score";
  if (!card.label) {
    element.querySelector("[data-action=no] span").textContent = "Nothing";
    element.querySelector("[data-action=name] span").textContent = "Name";
  }
  element.querySelector(".picture").onclick = () => inTurn(() => select(at, true));
  for (const button of element.querySelectorAll("[data-action]")) {
    button.onclick = () => inTurn(() => act(button.dataset.action, page.cards.indexOf(card)));
  }
  return element;
}

function showAnswers() {
  page.cards.forEach((card, at) => {
    const element = byId("cards").children[at];
    const word = card.verdict === "no" && !card.label ? "nothing" : card.verdict;
    element.dataset.answer = card.name ? "name" : card.verdict;
    element.querySelector(".badge").textContent = card.name || word;
  });
  const open = page.cards.filter((card) => !card.verdict).length;
  byId("next").querySelector("span").textContent = open ? `Skip ${open}, next page` : "Next page";
  byId("next").classList.toggle("primary", !open);
  byId("undo").disabled = !history.length;
}

function clock(seconds) {
  const minutes = Math.floor(seconds / 60);
  const rest = (seconds % 60).toFixed(1).padStart(4, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

// Moving and playing

function select(at, plays = byId("autoplay").checked) {
  current = at;
  player.pause();
  const elements = [...byId("cards").children];
  elements.forEach((element, other) => element.classList.toggle("current", other === at));
  if (!elements[at]) return byId("next").focus();
  elements[at].focus({ preventScroll: true });
  elements[at].scrollIntoView({ block: "nearest" });
  if (plays) play();
}

function play() {
  if (!page.cards[current]) return;
  player.src = address(`cards/${page.cards[current].id}.wav`);
  player.play().catch(() => {}); // a browser is silent until the first key or click
}

function move(key) {
  const columns = getComputedStyle(byId("cards")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[key];
  const at = current < 0 ? page.cards.length - 1 : current + step;
  if (page.cards[at]) select(at);
}

function followPlayer() {
  const isPlaying = !player.paused && player.duration > 0;
  byId("cards").classList.toggle("playing", isPlaying);
  if (isPlaying) byId("cards").style.setProperty("--played", `${(100 * player.currentTime) / player.duration}%`);
  if (!player.paused) requestAnimationFrame(followPlayer);
}
player.onplay = followPlayer;

// Dialogs

function askName(at) {
  const dialog = byId("naming");
  const choose = (name) => {
    dialog.close();
    if (name.trim()) inTurn(() => answer(at, "yes", name.trim()));
  };
  const labels = state.classes.map((each) => each.label);
  byId("names").replaceChildren(...labels.map((label) => new Option(label)));
  byId("choices").replaceChildren(
    ...labels.slice(0, 30).map((label) => {
      const button = Object.assign(document.createElement("button"), { type: "button", textContent: label });
      button.onclick = () => choose(label);
      return button;
    }),
  );
  dialog.querySelector("form").onsubmit = (event) => {
    event.preventDefault();
    choose(byId("name").value);
  };
  byId("name").value = "";
  dialog.showModal();
}

async function showEnding() {
  await post("state", {});
  const saved = `${counted(state.verdicts, "verdict")} are saved in ${state.table}.`;
  const advice = state.command
    ? "Run this where you started the review. The terminal repeats it when the server stops."
    : "A model needs at least one sound with a name.";
  byId("ending-text").textContent = `${saved} ${advice}`;
  showMessage("command", state.command ?? "");
  byId("copy").hidden = !state.command;
  byId("ending").showModal();
}

async function stop() {
  await post("stop", {});
  byId("ending").querySelector(".buttons").replaceChildren("The server has stopped. You can close this tab.");
}

// Keys and buttons

document.onkeydown = (event) => {
  if (document.querySelector("dialog[open]") || event.altKey) return;
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if ((event.ctrlKey || event.metaKey) && key !== "z") return;
  // A control that was reached with Tab keeps its own keys.
  const isOnControl = event.target.matches("button:focus-visible, input:focus-visible");
  let step;
  if (key.startsWith("Arrow")) step = () => move(key);
  else if (event.repeat) step = () => {}; // a key that is held must not judge a whole page
  else if (Object.hasOwn(KEYS, key)) step = () => act(KEYS[key], current);
  else if (key === "z") step = undo;
  else if (/^[1-9]$/.test(key)) step = () => shortcuts[key - 1] && answer(current, "yes", shortcuts[key - 1]);
  else if (key === " " && !isOnControl) step = () => (player.paused ? play() : player.pause());
  else if (key === "Enter" && !isOnControl) step = nextPage;
  if (!step) return;
  event.preventDefault();
  // The letters of a name that was typed before its dialog opened are no verdicts.
  inTurn(() => document.querySelector("dialog[open]") || step());
};

byId("next").onclick = () => inTurn(nextPage);
byId("undo").onclick = () => inTurn(undo);
byId("finish").onclick = () => inTurn(showEnding);
byId("stop").onclick = () => inTurn(stop);
byId("copy").onclick = () => navigator.clipboard.writeText(state.command);
for (const button of document.querySelectorAll(".close")) button.onclick = () => button.closest("dialog").close();

inTurn(async () => {
  if (!page.cards.length) return turnTo("", "");
  await post("state", {});
  showPage();
  select(current, false);
  byId("cards").ariaBusy = "false";
});
