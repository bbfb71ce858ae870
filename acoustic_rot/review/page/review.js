// People's text goes into the page through textContent alone.

const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
const address = (path) => `${path}?token=${token}`;
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const ACTIONS = { y: "yes", n: "no", u: "unsure", c: "name" };
const VERSION_KEYS = ["a", "b"];
const SOURCES = { earlier: "Earlier", saved: "Spreadsheet", row: "A row" };
const MOST_UNDONE = 200;
const POLL_MS = 2000;
// An Enter so soon after another, or after the page that it turned to, was not meant to skip cards.
const DOUBLE_PRESS_MS = 600;

const player = new Audio();
// A reload keeps the page and what can be undone, until the server has started again.
const stored = JSON.parse(sessionStorage.getItem(token));
let page = stored?.page ?? { queue: "", label: "", cards: [] };
let undoable = stored?.undoable ?? [];
let current = stored?.current ?? 0;
let noticesRead = stored?.noticesRead ?? 0;
let state = { classes: [], notices: [], warnings: [] };
let notes = [];
// The page that the person can see, or null while one loads. Keys act on no other.
let onScreen = null;
let lastTurn = -Infinity;

// Requests

async function post(path, body) {
  let response;
  try {
    const headers = { "Content-Type": "application/json" };
    const shown = page.cards.map((card) => card.id);
    response = await fetch(address(path), { method: "POST", headers, body: JSON.stringify({ ...body, shown }) });
  } catch {
    throw new Error("The server has stopped. Start `acoustic-rot review` again; earlier verdicts are safe.");
  }
  if (response.status === 403) throw new Error("The server has started again. Open its new address.");
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw Object.assign(new Error(answer.error ?? "The server failed; its terminal says why."), answer);
  if (!answer.state) return answer;
  state = answer.state;
  notes = [...new Set([...notes, ...answer.notes])];
  answer.shown.forEach((latest, at) => updateCard(page.cards[at], latest, at));
  showState();
  if (onScreen) showAnswers();
  return answer;
}

// `seen` goes back with an answer. A card that changes under the person's hands keeps the old one,
// so that the server refuses a key that was meant for the card as it was.
function updateCard(card, latest, at) {
  const isAnswered = latest.verdict || latest.versions.length;
  if (card.label !== latest.label && page.label === card.label) page.label = latest.label;
  Object.assign(card, latest, at === current && isAnswered ? {} : { seen: latest.stamp });
}

// Steps run in the order of the keys, so that quick typing judges the right cards.
// Those that wait behind a failure are dropped.
let work = Promise.resolve();
let waiting = 0;
let failures = 0;
function inTurn(step) {
  const failuresBefore = failures;
  waiting += 1;
  work = work.then(async () => {
    try {
      if (failures === failuresBefore) await step();
      sessionStorage.setItem(token, JSON.stringify({ page, undoable, current, noticesRead }));
    } catch (error) {
      failures += 1;
      showFault(error.message);
    } finally {
      waiting -= 1;
    }
  });
}

// For a step that judges or skips cards: it runs only on the page that was on screen at the key.
function ifSeen(step) {
  const seen = onScreen;
  return () => (seen && seen === onScreen ? step() : addNote("Keys pressed before the cards were shown were ignored."));
}

// Shows what other tabs and spreadsheets have done, and recovers once a broken table is mended.
let faultOfPoll = "";
async function poll() {
  try {
    await (onScreen ? post("state", {}) : start());
    if (byId("fault").textContent === faultOfPoll) showFault("");
  } catch (error) {
    if (["", faultOfPoll].includes(byId("fault").textContent)) showFault((faultOfPoll = error.message));
  }
}

async function start() {
  if (!page.cards.length) return turnTo("", "");
  await post("state", {});
  showPage(current, false);
}

// What the person does

async function turnTo(queue, label, passed = []) {
  const before = onScreen;
  onScreen = null;
  byId("cards").ariaBusy = "true";
  notes = [];
  try {
    const found = await post("page", { queue, label, passed });
    page = { queue: found.queue, label: found.label, cards: found.cards };
    page.cards.forEach((card) => (card.seen = card.stamp));
    showFault("");
    showPage(0);
  } catch (error) {
    onScreen = before;
    byId("cards").ariaBusy = String(!before);
    throw error;
  }
}

function nextPageStep() {
  const isDouble = performance.now() - lastTurn < DOUBLE_PRESS_MS;
  lastTurn = performance.now();
  return ifSeen(async () => {
    const open = page.cards.filter(isOpen);
    if (isDouble && open.length) return addNote("That came too soon to be meant. To skip these sounds, press Enter again.");
    await turnTo(page.queue, page.label, open.map((card) => card.id));
    lastTurn = performance.now();
  });
}

function turnBy(step) {
  const lists = [...byId("queues").querySelectorAll("button")];
  const at = lists.findIndex((button) => button.ariaCurrent === "true");
  const order = lists.map((_, count) => lists.at((Math.max(at, -(step > 0)) + step * (count + 1)) % lists.length));
  const next = order.find((button) => !button.disabled && button.ariaCurrent !== "true");
  if (next) return turnTo(next.dataset.queue, next.dataset.label);
}

async function save(path, body, at) {
  const card = page.cards[at];
  let change;
  try {
    ({ change } = await post(path, { card: card?.id, seen: card?.seen, ...body }));
  } catch (error) {
    await post("state", {}).catch(() => {});
    if (error.isChanged && card) card.seen = card.stamp;
    throw new Error(`Not saved. ${error.message}`);
  }
  if (card) card.seen = card.stamp;
  if (change !== null) undoable = [...undoable, { change, page, at }].slice(-MOST_UNDONE);
  showFault("");
  showAnswers();
  const order = [...page.cards.keys()].map((step) => (at + 1 + step) % page.cards.length);
  select(order.find((other) => isWaiting(page.cards[other])) ?? -1);
}

const isOpen = (card) => (page.queue === "conflicts" ? card.versions.length > 0 : !card.verdict);
const isWaiting = (card) => isOpen(card) && !card.fault;
const answer = (at, body) => page.cards[at] && save("answer", body, at);
const choose = (at, version) => page.cards[at]?.versions[version] && save("choose", { version }, at);

function act(action, at) {
  const card = page.cards[at];
  if (!card) return;
  if (action === "name" || (action === "yes" && !card.label)) return askName(card);
  return answer(at, { verdict: action });
}

// Undoing returns to the card's own page, so that it is never shown under another class's question.
async function undo() {
  const last = undoable.at(-1);
  if (!last) return;
  let refusal;
  try {
    await post("undo", { change: last.change });
  } catch (error) {
    if (!error.isChanged) throw new Error(`Not undone. ${error.message}`);
    refusal = error;
  }
  undoable.pop();
  const isHere = last.page.cards[0]?.id === page.cards[0]?.id;
  if (!isHere) [page, onScreen] = [last.page, null];
  await post("state", {});
  showFault("");
  if (isHere) select(last.at);
  else showPage(last.at);
  if (refusal) throw refusal;
}

// Drawing

function showMessage(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

function showFault(text) {
  showMessage("fault", text);
}

function addNote(text) {
  notes = [...new Set([...notes, text])];
  showState();
}

// The messages stay at the top of the window, so cards must come to rest below them.
new ResizeObserver(() => {
  document.documentElement.style.setProperty("--top", `${byId("top").offsetHeight}px`);
  byId("cards").children[current]?.scrollIntoView({ block: "nearest" });
}).observe(byId("top"));

let drawnLists = "";
function showState() {
  const unread = [...new Set(state.notices.slice(noticesRead))].slice(-3).reverse();
  showMessage("notes", [...new Set([...unread, ...notes, ...state.warnings])].join("\n"));
  byId("read").hidden = !(unread.length || notes.some((note) => !state.warnings.includes(note)));
  if (!state.table) return;
  const elsewhere = state.elsewhere ? `; ${counted(state.elsewhere, "open row")} of other recordings` : "";
  byId("saved").textContent = `${counted(state.verdicts, "verdict")} in ${state.table}${elsewhere}`;
  // Drawing the lists anew would take the focus from them.
  const lists = JSON.stringify([state.conflicts, state.open, state.classes, page.queue, page.label]);
  if (drawnLists === (drawnLists = lists)) return;
  const entries = [];
  if (state.conflicts) entries.push(queueEntry("conflicts", "", "Conflicts", `${state.conflicts} to settle`));
  if (state.open) entries.push(queueEntry("open", "", "Open rows", counted(state.open, "row")));
  if (state.offersNew) entries.push(queueEntry("new", "", "New sounds", "to name"));
  entries.push(...state.classes.map(classEntry));
  byId("queues").replaceChildren(...entries);
  showCurrentList();
  const sampled = state.classes.filter((each) => each.advice || each.open);
  for (const list of document.querySelectorAll(".results")) list.replaceChildren(...sampled.map(resultEntry));
}

// Only the list scrolls. scrollIntoView would move the window too.
function showCurrentList() {
  const list = byId("queues");
  const shown = list.querySelector("[aria-current=true]")?.getBoundingClientRect();
  if (!shown) return;
  const box = list.getBoundingClientRect();
  const overhang = (start, end) => Math.min(shown[start] - box[start], Math.max(0, shown[end] - box[end]));
  list.scrollBy(overhang("left", "right"), overhang("top", "bottom"));
}
window.onresize = showCurrentList;

function queueEntry(queue, label, name, counts) {
  const entry = fromTemplate("queue");
  const button = entry.querySelector("button");
  entry.querySelector(".name").textContent = name;
  entry.querySelector(".counts").textContent = counts;
  Object.assign(button.dataset, { queue, label });
  button.ariaCurrent = String(page.queue === queue && page.label === label);
  button.onclick = () => inTurn(() => turnTo(queue, label));
  return entry;
}

function classEntry({ label, key, hasMore, pages, advice, ...counts }) {
  const shown = ["yes", "no", "unsure", "open"].filter((kind) => counts[kind] || kind === "yes");
  const entry = queueEntry("class", label, label, shown.map((kind) => `${counts[kind]} ${kind}`).join(" · "));
  entry.querySelector("button").disabled = !hasMore;
  entry.querySelector("kbd").textContent = key ?? "";
  entry.querySelector(".advice").textContent = advice;
  for (const [yes, size] of pages) {
    const bar = entry.querySelector(".pages").appendChild(document.createElement("span"));
    bar.textContent = yes;
    bar.title = `${yes} yes in a page of ${size}`;
    bar.style.setProperty("--share", `${(100 * yes) / size}%`);
  }
  return entry;
}

function resultEntry({ label, advice }) {
  const entry = fromTemplate("result");
  entry.querySelector("b").textContent = label;
  entry.querySelector("span").textContent = advice || "Its sample has no yes or no yet.";
  return entry;
}

function showPage(at, plays) {
  byId("cards").replaceChildren(...page.cards.map(cardElement));
  byId("cards").ariaBusy = "false";
  onScreen = page;
  showState();
  showAnswers();
  select(at, plays);
}

function showHeading() {
  const label = page.cards[0]?.label;
  let [title, hint] = label
    ? [`Is it ${label}?`, "Judge the marked part. Each page learns from the last."]
    : ["Name these sounds", "Name those that you care about. A named class can be searched for."];
  if (label && page.queue === "open") hint = "Judge the marked part. These are the table's open rows.";
  if (state.isSample) hint = "Judge the marked part. This is a random sample, so skip none.";
  if (page.queue === "conflicts") hint = "These have conflicting answers. Listen, and choose one or answer anew.";
  if (!page.cards.length) [title, hint] = ["Nothing is left here", "Choose another list, or finish."];
  const isSampleDone = state.isSample && !page.cards.length;
  if (isSampleDone && !state.open) [title, hint] = ["The sample is finished", "These are its results."];
  byId("title").textContent = title;
  byId("hint").textContent = hint;
  byId("results").hidden = !isSampleDone;
  byId("settle").hidden = !page.cards.some((card) => page.queue === "conflicts" && card.versions[0]?.[0] === "earlier");
}

function cardElement(card) {
  const element = fromTemplate("card");
  const onCard = (step) => () => inTurn(ifSeen(() => step(page.cards.indexOf(card))));
  element.classList.toggle("unnamed", !card.label);
  element.querySelector(".file").textContent = element.querySelector(".file").title = card.file;
  const facts = [card.start === null ? "" : clock(card.start), card.score?.toFixed(2)];
  element.querySelector(".time").textContent = facts.filter(Boolean).join(" · ");
  element.querySelector(".time").title = "Its start in the file, and its score";
  if (!card.label) {
    element.querySelector("[data-action=no] span").textContent = "Nothing";
    element.querySelector("[data-action=name] span").textContent = "Name";
  }
  element.querySelector(".picture").onclick = onCard((at) => select(at, true));
  element.querySelector(".speed").onclick = onCard(changeSpeed);
  element.onclick = ({ target }) => {
    const { action, version } = target.closest("button")?.dataset ?? {};
    if (!action && !version) return;
    card.seen = card.stamp; // whoever aims at a card sees its answer
    onCard((at) => (action ? act(action, at) : choose(at, Number(version))))();
  };
  element.addEventListener("focusin", ({ target }) => {
    if (!isMovingFocus) onCard((at) => at !== current && select(at, false, target))();
  });
  return element;
}

// A card whose sound cannot be had says why, and takes no verdict.
async function loadSound(card, element) {
  element.playback = {};
  const response = await fetch(address(`cards/${card.id}.json`)).catch(() => null);
  const playback = (await response?.json().catch(() => null)) ?? {};
  if (response?.ok) element.querySelector("img").src = address(`cards/${card.id}.svg`);
  element.playback = playback;
  if (element.isConnected) showAnswers();
}

function showAnswers() {
  showHeading();
  page.cards.forEach((card, at) => showCard(card, byId("cards").children[at]));
  const open = page.cards.filter(isOpen).length;
  byId("next").querySelector("span").textContent = open ? `Skip ${open}, next page` : "Next page";
  byId("next").classList.toggle("primary", !open);
  byId("undo").disabled = !undoable.length;
}

function showCard(card, element) {
  if (card.fault) element.playback = undefined;
  else if (!element.playback) loadSound(card, element);
  const { error, slowdown = 1, isSlowed } = element.playback ?? {};
  const fault = card.fault || error || "";
  element.querySelector(".trouble").textContent = fault;
  for (const button of element.querySelectorAll("[data-action]")) button.disabled = Boolean(fault);
  element.querySelector(".speed").hidden = slowdown === 1;
  element.querySelector(".speed span").textContent = isSlowed ? `Slowed down ${slowdown} times` : "Real speed";

  const word = card.verdict === "no" && !card.label ? "nothing" : card.verdict;
  element.dataset.answer = card.versions.length ? "conflict" : card.name ? "name" : card.verdict;
  element.querySelector(".badge").textContent = card.name || word || (card.versions.length ? "conflict" : "");
  const versions = element.querySelector(".versions");
  if (versions.drawn !== (versions.drawn = JSON.stringify(card.versions))) {
    versions.replaceChildren(...card.versions.map(versionButton));
  }
}

function versionButton([source, label, verdict], at) {
  const button = fromTemplate("version");
  button.dataset.version = at;
  button.querySelector("kbd").textContent = VERSION_KEYS[at]?.toUpperCase() ?? "";
  const said = verdict ? [label, verdict].filter(Boolean).join(", ") : "no verdict";
  button.querySelector("span").textContent = `${SOURCES[source]}: ${said}`;
  return button;
}

function clock(seconds) {
  const minutes = Math.floor(seconds / 60);
  const rest = (seconds % 60).toFixed(1).padStart(4, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

// Moving and playing

let isMovingFocus = false;
function select(at, plays = byId("autoplay").checked, focused = byId("cards").children[at]) {
  current = at;
  player.pause();
  [...byId("cards").children].forEach((element, other) => element.classList.toggle("current", other === at));
  if (!page.cards[at]) return byId("next").focus({ preventScroll: true });
  page.cards[at].seen = page.cards[at].stamp;
  isMovingFocus = true;
  focused.focus({ preventScroll: true });
  isMovingFocus = false;
  byId("cards").children[at].scrollIntoView({ block: "nearest" });
  if (plays) play();
}

function play() {
  if (!page.cards[current] || page.cards[current].fault) return;
  const isSlowed = byId("cards").children[current].playback?.isSlowed;
  player.src = address(`cards/${page.cards[current].id}.wav`) + (isSlowed === undefined ? "" : `&slowed=${isSlowed}`);
  player.play().catch(() => {}); // a browser is silent until the first key or click
}

function changeSpeed(at) {
  const playback = byId("cards").children[at]?.playback;
  if (!(playback?.slowdown > 1)) return;
  playback.isSlowed = !playback.isSlowed;
  showAnswers();
  select(at, true);
}

function move(key) {
  const columns = getComputedStyle(byId("cards")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[key];
  const at = current < 0 ? page.cards.length - 1 : current + step;
  if (onScreen && page.cards[at]) select(at);
}

function followPlayer() {
  const isPlaying = !player.paused && player.duration > 0;
  const playback = byId("cards").children[current]?.playback;
  const [start, end] = playback?.isSlowed ? playback.slowedSpan : [0, 1];
  byId("cards").classList.toggle("playing", isPlaying);
  const played = start + ((end - start) * player.currentTime) / player.duration;
  if (isPlaying) byId("cards").style.setProperty("--played", `${100 * played}%`);
  if (!player.paused) requestAnimationFrame(followPlayer);
}
player.onplay = followPlayer;

// Dialogs

function askForClass(question, labels, onChosen) {
  const dialog = byId("naming");
  const choose = (name) => {
    dialog.close();
    lastTurn = performance.now();
    if (name.trim()) inTurn(() => onChosen(name.trim()));
  };
  dialog.querySelector("label").textContent = question;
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
  dialog.submitAtOnce = () => {
    dialog.close();
    return byId("name").value.trim() && onChosen(byId("name").value.trim());
  };
  byId("name").value = "";
  dialog.showModal();
}

function askName(card) {
  const labels = state.classes.map((each) => each.label);
  askForClass("What is this sound?", labels, (name) => answer(page.cards.indexOf(card), { verdict: "yes", name }));
}

function askWhichToOpen() {
  const classes = state.classes.filter((each) => each.hasMore);
  const labels = classes.map((each) => each.label);
  askForClass("Open which class? Type its key, or the start of its name.", labels, (typed) => {
    const start = typed.normalize().toLowerCase();
    const found =
      classes.find(({ label }) => label === typed.normalize()) ??
      classes.find(({ key }) => String(key) === typed) ??
      classes.find(({ label }) => label.toLowerCase().startsWith(start));
    return found ? turnTo("class", found.label) : addNote(`No class like "${typed}" has anything to judge.`);
  });
}

// For a key that was pressed before the dialog had opened. A name for a card that was not yet
// on screen waits for another Enter.
function typeAhead(key, wasSeen) {
  const input = byId("name");
  if (key.length === 1) input.value += key;
  else if (key === "Backspace") input.value = input.value.slice(0, -1);
  else if (key === "Escape") byId("naming").close();
  else if (key === "Enter" && wasSeen) return byId("naming").submitAtOnce();
}

async function showEnding() {
  await post("state", {});
  const saved = `${counted(state.verdicts, "verdict")} in ${state.table}.`;
  const conflicts = state.conflicts ? ` Left to settle: ${counted(state.conflicts, "conflict")}.` : "";
  const advice = state.command
    ? "To train a model, run this where you started the review. The terminal repeats it when the server stops."
    : "A model needs at least one sound with a name.";
  byId("ending-text").textContent = `Saved: ${saved}${conflicts} ${advice}`;
  byId("ending").querySelector(".results").hidden = !state.isSample;
  showMessage("command", state.command ?? "");
  byId("copy").hidden = !state.command;
  byId("ending").showModal();
}

async function stop() {
  await post("stop", {});
  clearInterval(polling);
  window.onfocus = null;
  byId("ending").querySelector(".buttons").replaceChildren("The server has stopped. You can close this tab.");
}

// Keys and buttons

function stepFor(event, key) {
  // A control that was reached with Tab keeps its own keys.
  const isOnControl = event.target.matches("button:not(#next):focus-visible, input:focus-visible");
  if (key.startsWith("Arrow")) return () => move(key);
  if (event.repeat && (key.length === 1 || key === "Enter")) return () => {}; // a key that is held must not judge a whole page
  if (key === "c") return () => onScreen && act("name", current);
  if (key === "y") {
    const judge = ifSeen(() => act("yes", current));
    return () => (onScreen && page.cards[current]?.label === "" ? act("name", current) : judge());
  }
  if (Object.hasOwn(ACTIONS, key)) return ifSeen(() => act(ACTIONS[key], current));
  if (/^[1-9]$/.test(key)) return ifSeen(() => answer(current, { verdict: "yes", key: Number(key) }));
  if (VERSION_KEYS.includes(key)) return ifSeen(() => choose(current, VERSION_KEYS.indexOf(key)));
  if (key === " " && !isOnControl) return () => (player.paused ? play() : player.pause());
  if (key === "Enter" && !isOnControl) return nextPageStep();
  const others = {
    z: undo,
    o: askWhichToOpen,
    j: () => turnBy(1),
    k: () => turnBy(-1),
    s: () => changeSpeed(current),
    Escape: markAsRead,
  };
  return Object.hasOwn(others, key) ? others[key] : null;
}

function markAsRead() {
  [noticesRead, notes] = [state.notices.length, []];
  showState();
  showFault("");
}

document.onkeydown = (event) => {
  if (document.querySelector("dialog[open]") || event.altKey) return;
  // A layout without Latin letters gives the key at the same place.
  const isForeign = /^Key/.test(event.code) && /^(?!\p{Script=Latin})[\p{L}\p{M}]$/u.test(event.key);
  const typed = isForeign ? event.code.at(-1) : event.key;
  const key = typed.length === 1 ? typed.toLowerCase() : typed;
  if ((event.ctrlKey || event.metaKey) && (key !== "z" || event.shiftKey)) return;
  const [step, seen] = [stepFor(event, key), onScreen];
  // The dialog may open before the browser has typed this letter, which would then come twice.
  if (step || (key.length === 1 && key !== " ")) event.preventDefault();
  inTurn(() => {
    if (byId("naming").open) return typeAhead(event.key, seen === onScreen);
    if (!byId("ending").open) return step?.();
  });
};

byId("next").onclick = () => inTurn(nextPageStep());
byId("undo").onclick = () => inTurn(undo);
byId("autoplay").onclick = ({ detail, target }) => detail && target.blur(); // or Space would toggle it
byId("read").onclick = () => inTurn(markAsRead);
byId("finish").onclick = () => inTurn(showEnding);
byId("stop").onclick = () => inTurn(stop);
byId("copy").onclick = () => navigator.clipboard.writeText(state.command);
for (const button of document.querySelectorAll(".close")) button.onclick = () => button.closest("dialog").close();
for (const button of byId("settle").children) {
  button.onclick = () => inTurn(ifSeen(() => save("choose", { source: button.dataset.source }, -1)));
}

window.onfocus = () => waiting || inTurn(poll);
const polling = setInterval(() => document.hidden || waiting || inTurn(poll), POLL_MS);
inTurn(poll);
