// The client of the review page. server.py answers its requests, and review/__init__.py defines the
// terms: card, queue, verdict, open row and conflict. A parameter named `at` is a card's position
// on the current page.
//
// File names and labels are untrusted, so they enter the page only as text, never as HTML.

const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
const urlFor = (path) => `${path}?token=${token}`;
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// The card action of each letter key.
const ACTIONS = { y: "yes", n: "no", u: "unsure", c: "name" };
// The keys that choose the first and the second version of a conflict.
const VERSION_KEYS = ["a", "b"];
// The caption for each source of a conflict's version.
const SOURCES = { earlier: "Earlier", saved: "Spreadsheet", row: "A row" };
// The number of changes that one tab can undo.
const MAX_UNDO_STEPS = 200;
// How often a visible tab asks for changes made elsewhere, in milliseconds.
const POLL_MS = 2000;
// An Enter that comes this soon after another, or after the next page has appeared, is taken as
// accidental and skips no cards. In milliseconds.
const DOUBLE_PRESS_MS = 600;

const player = new Audio();
// The cards and the undo stack survive a reload. They are stored under the token, so a restarted
// server starts afresh.
const stored = JSON.parse(sessionStorage.getItem(token));
let page = stored?.page ?? { queue: "", label: "", cards: [] };
let undoable = stored?.undoable ?? [];
// The position of the selected card, or -1 if none is selected.
let current = stored?.current ?? 0;
// How many of the server's notices the person has dismissed.
let noticesRead = stored?.noticesRead ?? 0;
// The latest result of ReviewSession.state.
let state = { classes: [], notices: [], warnings: [] };
// This tab's own messages, which last until they are dismissed or another page is loaded.
let notes = [];
// The page that the person can see, or null while one loads. Keys never act on any other page.
let onScreen = null;
// When Enter was last pressed or took effect, in milliseconds of performance.now().
let lastEnterTime = -Infinity;

// Requests

/**
 * POST `body` as JSON, apply the state and the cards in the reply, and return the reply.
 * A failure throws an Error whose message can be shown. Its `isChanged` marks a concurrent edit.
 */
async function post(path, body) {
  let response;
  try {
    const headers = { "Content-Type": "application/json" };
    const shown = page.cards.map((card) => card.id);
    response = await fetch(urlFor(path), { method: "POST", headers, body: JSON.stringify({ ...body, shown }) });
  } catch {
    throw new Error("The server has stopped. Start `acoustic-rot review` again; earlier verdicts are safe.");
  }
  if (response.status === 403) throw new Error("The server has been restarted. Open its new address.");
  const reply = await response.json().catch(() => ({}));
  if (!response.ok) throw Object.assign(new Error(reply.error ?? "The server failed. Its terminal shows the cause."), reply);
  if (!reply.state) return reply;
  state = reply.state;
  notes = [...new Set([...notes, ...reply.notes])];
  reply.shown.forEach((latest, at) => updateCard(page.cards[at], latest, at));
  showState();
  if (onScreen) showAnswers();
  return reply;
}

/**
 * Copy the server's latest data into a card.
 *
 * `card.seen` is the stamp that is sent with an answer. If the selected card is answered elsewhere,
 * it keeps its old stamp, so the server refuses a key that was meant for the card as it was.
 */
function updateCard(card, latest, at) {
  const isAnswered = latest.verdict || latest.versions.length;
  if (card.label !== latest.label && page.label === card.label) page.label = latest.label;
  Object.assign(card, latest, at === current && isAnswered ? {} : { seen: latest.stamp });
}

// The end of the chain of steps, how many are unfinished, and how many have failed so far.
let lastStep = Promise.resolve();
let pendingSteps = 0;
let failures = 0;

/**
 * Run `step` after all earlier steps, so that fast typing judges the right cards.
 * If a step fails, its error is shown and the steps that were already queued are dropped.
 */
function enqueue(step) {
  const failuresBefore = failures;
  pendingSteps += 1;
  lastStep = lastStep.then(async () => {
    try {
      if (failures === failuresBefore) await step();
      sessionStorage.setItem(token, JSON.stringify({ page, undoable, current, noticesRead }));
    } catch (error) {
      failures += 1;
      showError(error.message);
    } finally {
      pendingSteps -= 1;
    }
  });
}

/**
 * Wrap a step that judges or skips cards, so that it runs only if the page that is on screen now
 * is still on screen when its turn comes.
 */
function ifSamePage(step) {
  const seen = onScreen;
  return () => (seen && seen === onScreen ? step() : addNote("Keys pressed before the cards were shown were ignored."));
}

// The error that polling last showed. Polling clears or replaces no other error.
let pollError = "";

/** Show the changes of other tabs and spreadsheets, and recover once a broken table is mended. */
async function poll() {
  try {
    await (onScreen ? post("state", {}) : start());
    if (byId("fault").textContent === pollError) showError("");
  } catch (error) {
    if (["", pollError].includes(byId("fault").textContent)) showError((pollError = error.message));
  }
}

/** Show the page that was stored before a reload, or else load the most urgent one. */
async function start() {
  if (!page.cards.length) return loadPage("", "");
  await post("state", {});
  showPage(current, false);
}

// The person's actions

/**
 * Load and show a queue's next page. `skipped` lists the ids of the cards left unanswered.
 * With `words`, the page is the first of a search for those.
 */
async function loadPage(queue, label, skipped = [], words = "") {
  const before = onScreen;
  onScreen = null;
  byId("cards").ariaBusy = "true";
  notes = [];
  try {
    const found = await post("page", { queue, label, skipped, words });
    page = { queue: found.queue, label: found.label, cards: found.cards };
    page.cards.forEach((card) => (card.seen = card.stamp));
    showError("");
    showPage(0);
  } catch (error) {
    onScreen = before;
    byId("cards").ariaBusy = String(!before);
    throw error;
  }
}

/** Return the step that loads the next page, unless a double press would skip cards. */
function nextPageStep() {
  const isDouble = performance.now() - lastEnterTime < DOUBLE_PRESS_MS;
  lastEnterTime = performance.now();
  return ifSamePage(async () => {
    const open = page.cards.filter(isOpen);
    if (isDouble && open.length) return addNote("Enter came too soon, so nothing was skipped. To skip these sounds, press Enter again.");
    await loadPage(page.queue, page.label, open.map((card) => card.id));
    lastEnterTime = performance.now();
  });
}

/** Open the next (`step` is 1) or previous (-1) enabled queue in the sidebar, wrapping around. */
function switchQueue(step) {
  const lists = [...byId("queues").querySelectorAll("button")];
  const at = lists.findIndex((button) => button.ariaCurrent === "true");
  const order = lists.map((_, count) => lists.at((Math.max(at, -(step > 0)) + step * (count + 1)) % lists.length));
  const next = order.find((button) => !button.disabled && button.ariaCurrent !== "true");
  if (next) return loadPage(next.dataset.queue, next.dataset.label);
}

/** Send an answer or a choice for a card, record it for undo, and select the next open card. */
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
  if (change !== null) undoable = [...undoable, { change, page, at }].slice(-MAX_UNDO_STEPS);
  showError("");
  showAnswers();
  const order = [...page.cards.keys()].map((step) => (at + 1 + step) % page.cards.length);
  select(order.find((other) => needsAnswer(page.cards[other])) ?? -1);
}

const isOpen = (card) => (page.queue === "conflicts" ? card.versions.length > 0 : !card.verdict);
const needsAnswer = (card) => isOpen(card) && !card.fault;
const answer = (at, body) => page.cards[at] && save("answer", body, at);
const choose = (at, version) => page.cards[at]?.versions[version] && save("choose", { version }, at);

/** Apply "yes", "no", "unsure" or "name" to a card. A "yes" without a class asks for the name. */
function act(action, at) {
  const card = page.cards[at];
  if (!card) return;
  if (action === "name" || (action === "yes" && !card.label)) return askName(card);
  return answer(at, { verdict: action });
}

/**
 * Undo this tab's last change, and return to the page on which it was made, so that the card is
 * never shown under another class's question.
 */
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
  showError("");
  if (isHere) select(last.at);
  else showPage(last.at);
  if (refusal) throw refusal;
}

// Drawing

/** Set the text of an element, and hide the element if the text is empty. */
function showMessage(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

/** Show an error in the red banner, or clear the banner if `text` is "". */
function showError(text) {
  showMessage("fault", text);
}

/** Add a message to this tab's notes, unless it is there already. */
function addNote(text) {
  notes = [...new Set([...notes, text])];
  showState();
}

// The header and the messages stick to the top of the window, so cards must scroll to below them.
new ResizeObserver(() => {
  document.documentElement.style.setProperty("--top", `${byId("top").offsetHeight}px`);
  byId("cards").children[current]?.scrollIntoView({ block: "nearest" });
}).observe(byId("top"));

// The data from which the sidebar was last drawn, as JSON.
let drawnQueues = "";

/** Draw the notes, the count of verdicts, the sidebar's queues and a sample's results. */
function showState() {
  const unread = [...new Set(state.notices.slice(noticesRead))].slice(-3).reverse();
  showMessage("notes", [...new Set([...unread, ...notes, ...state.warnings])].join("\n"));
  byId("read").hidden = !(unread.length || notes.some((note) => !state.warnings.includes(note)));
  if (!state.table) return;
  byId("search").hidden = state.isSample;
  const elsewhere = state.elsewhere ? `; ${counted(state.elsewhere, "open row")} of other recordings` : "";
  byId("saved").textContent = `${counted(state.verdicts, "verdict")} in ${state.table}${elsewhere}`;
  // Redrawing the queues takes the keyboard focus from them, so it is done only after a change.
  const lists = JSON.stringify([state.conflicts, state.open, state.classes, page.queue, page.label]);
  if (drawnQueues === (drawnQueues = lists)) return;
  const entries = [];
  if (state.conflicts) entries.push(queueEntry("conflicts", "", "Conflicts", `${state.conflicts} to settle`));
  if (state.open) entries.push(queueEntry("open", "", "Open rows", counted(state.open, "row")));
  if (state.offersNew) entries.push(queueEntry("new", "", "New sounds", "to name"));
  if (state.offersUnusual) entries.push(queueEntry("unusual", "", "Unusual sounds", "least like the rest"));
  entries.push(...state.classes.map(classEntry));
  byId("queues").replaceChildren(...entries);
  scrollToCurrentQueue();
  const sampled = state.classes.filter((each) => each.advice || each.open);
  for (const list of document.querySelectorAll(".results")) list.replaceChildren(...sampled.map(resultEntry));
}

/** Scroll the sidebar to the current queue. scrollIntoView would move the window too. */
function scrollToCurrentQueue() {
  const list = byId("queues");
  const shown = list.querySelector("[aria-current=true]")?.getBoundingClientRect();
  if (!shown) return;
  const box = list.getBoundingClientRect();
  const overhang = (start, end) => Math.min(shown[start] - box[start], Math.max(0, shown[end] - box[end]));
  list.scrollBy(overhang("left", "right"), overhang("top", "bottom"));
}
window.onresize = scrollToCurrentQueue;

/** Return the sidebar item that opens a queue, captioned with `name` and `counts`. */
function queueEntry(queue, label, name, counts) {
  const entry = fromTemplate("queue");
  const button = entry.querySelector("button");
  entry.querySelector(".name").textContent = name;
  entry.querySelector(".counts").textContent = counts;
  Object.assign(button.dataset, { queue, label });
  button.ariaCurrent = String(page.queue === queue && page.label === label);
  button.onclick = () => enqueue(() => loadPage(queue, label));
  return entry;
}

/** Return a class's sidebar item, with its key, its counts, a bar for each page, and advice. */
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

/** Return the list item that reports a class's precision in a random sample. */
function resultEntry({ label, advice }) {
  const entry = fromTemplate("result");
  entry.querySelector("b").textContent = label;
  entry.querySelector("span").textContent = advice || "No event in its sample has a yes or a no yet.";
  return entry;
}

/** Draw the current page's cards and select one. `plays` overrides the autoplay checkbox. */
function showPage(at, plays) {
  byId("cards").replaceChildren(...page.cards.map(cardElement));
  byId("cards").ariaBusy = "false";
  onScreen = page;
  showState();
  showAnswers();
  select(at, plays);
}

/** Draw the page's question and hint, and show the controls that belong to its queue. */
function showHeading() {
  const label = page.cards[0]?.label;
  let [title, hint] = label
    ? [`Is it ${label}?`, "Judge the marked part. Each page learns from the last."]
    : ["Name these sounds", "Name those that you care about. A named class can be searched for."];
  if (page.queue === "unusual") [title, hint] = ["These sounds are unusual", "They are the least like the rest. Name those that you care about."];
  if (label && page.queue === "open") hint = "Judge the marked part. These rows of the table have no verdict yet.";
  if (state.isSample) hint = "Judge the marked part. This is a random sample, so skip none.";
  if (page.queue === "conflicts") hint = "These have conflicting answers. Listen, then choose one or give a new answer.";
  if (!page.cards.length) [title, hint] = ["Nothing is left here", "Choose another list, or finish."];
  const isSampleDone = state.isSample && !page.cards.length;
  if (isSampleDone && !state.open) [title, hint] = ["The sample is finished", "These are its results."];
  byId("title").textContent = title;
  byId("hint").textContent = hint;
  byId("results").hidden = !isSampleDone;
  byId("settle").hidden = !page.cards.some((card) => page.queue === "conflicts" && card.versions[0]?.[0] === "earlier");
}

/** Return a card's element with its caption and its handlers. showCard draws the rest. */
function cardElement(card) {
  const element = fromTemplate("card");
  const onCard = (step) => () => enqueue(ifSamePage(() => step(page.cards.indexOf(card))));
  element.classList.toggle("unnamed", !card.label);
  element.querySelector(".file").textContent = element.querySelector(".file").title = card.file;
  const facts = [card.start === null ? "" : formatTime(card.start), card.score?.toFixed(2)];
  element.querySelector(".time").textContent = facts.filter(Boolean).join(" · ");
  element.querySelector(".time").title = "The start time in the file, and the score";
  if (!card.label) {
    element.querySelector("[data-action=no] span").textContent = "Nothing";
    element.querySelector("[data-action=name] span").textContent = "Name";
  }
  element.querySelector(".picture").onclick = onCard((at) => select(at, true));
  element.querySelector(".speed").onclick = onCard(changeSpeed);
  element.onclick = ({ target }) => {
    const { action, version } = target.closest("button")?.dataset ?? {};
    if (!action && !version) return;
    card.seen = card.stamp; // Whoever clicks a card has seen its current answer.
    onCard((at) => (action ? act(action, at) : choose(at, Number(version))))();
  };
  element.addEventListener("focusin", ({ target }) => {
    if (!isMovingFocus) onCard((at) => at !== current && select(at, false, target))();
  });
  return element;
}

/** Fetch a card's spectrogram and playback options, or the reason that it cannot be played. */
async function loadExcerpt(card, element) {
  element.playback = {};
  const response = await fetch(urlFor(`cards/${card.id}.json`)).catch(() => null);
  const playback = (await response?.json().catch(() => null)) ?? {};
  if (response?.ok) element.querySelector("img").src = urlFor(`cards/${card.id}.svg`);
  element.playback = playback;
  if (element.isConnected) showAnswers();
}

/** Redraw the heading, every card's answer, and the Next and Undo buttons. */
function showAnswers() {
  showHeading();
  page.cards.forEach((card, at) => showCard(card, byId("cards").children[at]));
  const open = page.cards.filter(isOpen).length;
  byId("next").querySelector("span").textContent = open ? `Skip ${open}, next page` : "Next page";
  byId("next").classList.toggle("primary", !open);
  byId("undo").disabled = !undoable.length;
}

/** Draw a card's answer and conflict. A card that cannot be played has its answers disabled. */
function showCard(card, element) {
  if (card.fault) element.playback = undefined;
  else if (!element.playback) loadExcerpt(card, element);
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

/** Return the button that chooses a conflict's version. Here `at` is the version's position. */
function versionButton([source, label, verdict], at) {
  const button = fromTemplate("version");
  button.dataset.version = at;
  button.querySelector("kbd").textContent = VERSION_KEYS[at]?.toUpperCase() ?? "";
  const content = verdict ? [label, verdict].filter(Boolean).join(", ") : "no verdict";
  button.querySelector("span").textContent = `${SOURCES[source]}: ${content}`;
  return button;
}

/** Return a time in seconds as m:ss.s, or as h:mm:ss.s from one hour on. */
function formatTime(seconds) {
  const minutes = Math.floor(seconds / 60);
  const rest = (seconds % 60).toFixed(1).padStart(4, "0");
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

// Moving and playing

// True while `select` moves the focus, so that the card's focusin handler ignores that.
let isMovingFocus = false;

/** Select a card, focus the element `focused`, and play the card if `plays`. -1 focuses Next. */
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

/** Play the selected card from its start, at the speed that is chosen for it. */
function play() {
  if (!page.cards[current] || page.cards[current].fault) return;
  const isSlowed = byId("cards").children[current].playback?.isSlowed;
  player.src = urlFor(`cards/${page.cards[current].id}.wav`) + (isSlowed === undefined ? "" : `&slowed=${isSlowed}`);
  player.play().catch(() => {}); // Browsers refuse to play before the first key or click.
}

/** Switch a card between real speed and slowed playback, if it can be slowed, and play it. */
function changeSpeed(at) {
  const playback = byId("cards").children[at]?.playback;
  if (!(playback?.slowdown > 1)) return;
  playback.isSlowed = !playback.isSlowed;
  showAnswers();
  select(at, true);
}

/** Move the selection through the grid of cards in the direction of an arrow key. */
function move(key) {
  const columns = getComputedStyle(byId("cards")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[key];
  const at = current < 0 ? page.cards.length - 1 : current + step;
  if (onScreen && page.cards[at]) select(at);
}

/** Move the playhead across the selected spectrogram, once a frame while the sound plays. */
function movePlayhead() {
  const isPlaying = !player.paused && player.duration > 0;
  const playback = byId("cards").children[current]?.playback;
  const [start, end] = playback?.isSlowed ? playback.slowedSpan : [0, 1];
  byId("cards").classList.toggle("playing", isPlaying);
  const played = start + ((end - start) * player.currentTime) / player.duration;
  if (isPlaying) byId("cards").style.setProperty("--played", `${100 * played}%`);
  if (!player.paused) requestAnimationFrame(movePlayhead);
}
player.onplay = movePlayhead;

// Dialogs

/** Open the dialog that asks for a class. It offers `labels`, and passes the name to `onChosen`. */
function askForClass(question, labels, onChosen) {
  const dialog = byId("naming");
  const choose = (name) => {
    dialog.close();
    lastEnterTime = performance.now();
    if (name.trim()) enqueue(() => onChosen(name.trim()));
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

/** Ask for the class of a card's sound, and save it as the card's answer. */
function askName(card) {
  const labels = state.classes.map((each) => each.label);
  askForClass("What is this sound?", labels, (name) => answer(page.cards.indexOf(card), { verdict: "yes", name }));
}

/** Ask for a class by its name, its key or the start of its name, and open its queue. */
function askWhichToOpen() {
  const classes = state.classes.filter((each) => each.hasMore);
  const labels = classes.map((each) => each.label);
  askForClass("Open which class? Type its key, or the start of its name.", labels, (typed) => {
    const start = typed.normalize().toLowerCase();
    const found =
      classes.find(({ label }) => label === typed.normalize()) ??
      classes.find(({ key }) => String(key) === typed) ??
      classes.find(({ label }) => label.toLowerCase().startsWith(start));
    return found ? loadPage("class", found.label) : addNote(`No class that matches "${typed}" has sounds to judge.`);
  });
}

/**
 * Pass a key to the naming dialog that was pressed before the dialog had opened.
 * Enter submits only if the card was already on screen when it was pressed (`wasSeen`).
 */
function typeAhead(key, wasSeen) {
  const input = byId("name");
  if (key.length === 1) input.value += key;
  else if (key === "Backspace") input.value = input.value.slice(0, -1);
  else if (key === "Escape") byId("naming").close();
  else if (key === "Enter" && wasSeen) return byId("naming").submitAtOnce();
}

/** Open the dialog that sums up the review and gives the command that trains a model. */
async function showFinishDialog() {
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

/** Stop the server, and stop polling it. */
async function stop() {
  await post("stop", {});
  clearInterval(polling);
  window.onfocus = null;
  byId("ending").querySelector(".buttons").replaceChildren("The server has stopped. You can close this tab.");
}

// Keys and buttons

/** Return the step that a key press stands for, or null if the key is not a shortcut. */
function stepFor(event, key) {
  // A control that was reached with Tab keeps its own keys.
  const isOnControl = event.target.matches("button:not(#next):focus-visible, input:focus-visible");
  if (key.startsWith("Arrow")) return () => move(key);
  // A key that is held down must not judge a whole page.
  if (event.repeat && (key.length === 1 || key === "Enter")) return () => {};
  if (key === "c") return () => onScreen && act("name", current);
  if (key === "y") {
    const judge = ifSamePage(() => act("yes", current));
    return () => (onScreen && page.cards[current]?.label === "" ? act("name", current) : judge());
  }
  if (Object.hasOwn(ACTIONS, key)) return ifSamePage(() => act(ACTIONS[key], current));
  if (/^[1-9]$/.test(key)) return ifSamePage(() => answer(current, { verdict: "yes", key: Number(key) }));
  if (VERSION_KEYS.includes(key)) return ifSamePage(() => choose(current, VERSION_KEYS.indexOf(key)));
  if (key === " " && !isOnControl) return () => (player.paused ? play() : player.pause());
  if (key === "Enter" && !isOnControl) return nextPageStep();
  const others = {
    z: undo,
    o: askWhichToOpen,
    j: () => switchQueue(1),
    k: () => switchQueue(-1),
    s: () => changeSpeed(current),
    Escape: markAsRead,
  };
  return Object.hasOwn(others, key) ? others[key] : null;
}

/** Dismiss the current notices, notes and error. */
function markAsRead() {
  [noticesRead, notes] = [state.notices.length, []];
  showState();
  showError("");
}

// Whether a queued key may yet open the naming dialog, to which the keys that follow then belong.
let mayOpenDialog = false;

document.onkeydown = (event) => {
  if (document.querySelector("dialog[open]") || event.altKey || event.target === byId("words")) return;
  // The box takes the focus at once, since the letters that follow must not act as shortcuts.
  if (event.key === "/" && !byId("search").hidden && !(pendingSteps && mayOpenDialog)) {
    event.preventDefault();
    byId("words").focus();
    return byId("words").select();
  }
  // On a keyboard layout without Latin letters, shortcuts go by the key's physical position.
  const isForeign = /^Key/.test(event.code) && /^(?!\p{Script=Latin})[\p{L}\p{M}]$/u.test(event.key);
  const typed = isForeign ? event.code.at(-1) : event.key;
  const key = typed.length === 1 ? typed.toLowerCase() : typed;
  if ((event.ctrlKey || event.metaKey) && (key !== "z" || event.shiftKey)) return;
  const [step, seen] = [stepFor(event, key), onScreen];
  mayOpenDialog = (pendingSteps > 0 && mayOpenDialog) || ["c", "o"].includes(key) || (key === "y" && !page.cards[current]?.label);
  // The dialog may open before the browser has typed this letter, which would then come twice.
  if (step || (key.length === 1 && key !== " ")) event.preventDefault();
  enqueue(() => {
    if (byId("naming").open) return typeAhead(event.key, seen === onScreen);
    if (!byId("ending").open) return step?.();
  });
};

byId("words").onkeydown = ({ key, target, isComposing }) => {
  const words = target.value.trim();
  if (key === "Escape") target.blur();
  if (key !== "Enter" || !words || isComposing) return;
  lastEnterTime = performance.now();
  enqueue(() => loadPage("class", "", [], words));
};
byId("next").onclick = () => enqueue(nextPageStep());
byId("undo").onclick = () => enqueue(undo);
// After a mouse click the checkbox gives up the focus, or else Space would toggle it.
byId("autoplay").onclick = ({ detail, target }) => detail && target.blur();
byId("read").onclick = () => enqueue(markAsRead);
byId("finish").onclick = () => enqueue(showFinishDialog);
byId("stop").onclick = () => enqueue(stop);
byId("copy").onclick = () => navigator.clipboard.writeText(state.command);
for (const button of document.querySelectorAll(".close")) button.onclick = () => button.closest("dialog").close();
for (const button of byId("settle").children) {
  button.onclick = () => enqueue(ifSamePage(() => save("choose", { source: button.dataset.source }, -1)));
}

window.onfocus = () => pendingSteps || enqueue(poll);
const polling = setInterval(() => document.hidden || pendingSteps || enqueue(poll), POLL_MS);
enqueue(poll);
