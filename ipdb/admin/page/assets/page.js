// Signs in, chooses the view, and keeps it up to date.

import { $, el, fill } from './parts.js';
import { isAddress, showAddress, showBans, showEvents, showStatus, showSummary, showVerdict } from './views.js';

const state = { session: '', signedOut: false, readOnly: true, days: 1, paused: false, cursors: [''], next: '', address: '', justLifted: false };

async function call(method, path, parameters, { secret = state.session, signal } = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams(parameters)}`, { method, signal, headers: { Authorization: `Bearer ${secret}` } });
  if (response.ok) return response.json();
  throw Object.assign(new Error((await response.text()).trim()), { status: response.status });
}

// latest makes a loader whose call cancels the one before, so that a slow answer never covers a newer one.
function latest(load) {
  let running;
  return async (...args) => {
    running?.abort();
    running = new AbortController();
    try {
      await load(running.signal, ...args);
    } catch (error) {
      if (error.name !== 'AbortError') report(error);
    }
  };
}

function report(error) {
  if (error.status === 401) signOut(error.message);
  else if (error.status && state.address) showVerdict(error.message, false);
  else showLink(false);
}

function showLink(isLive) {
  Object.assign($('link'), { hidden: false, className: `tag ${isLive ? 'good' : 'bad'}` });
  fill($('link'), isLive ? 'live' : 'no connection');
  if (isLive) return;
  // What is on the screen is old, and must not pass for healthy.
  $('problems').className = 'card bad';
  fill($('problems-title'), 'No connection to nftward web: what you see is out of date');
}

function signOut(why) {
  state.signedOut = true;
  fill($('signed-out-why'), why);
  for (const id of ['overview', 'address', 'link']) $(id).hidden = true;
  $('signed-out').hidden = false;
}

const loadBans = latest(async signal => {
  const q = $('query').value.trim();
  const page = await call('GET', 'bans', { q, after: state.cursors.at(-1) }, { signal });
  showBans(page, q);
  state.next = page.next ?? '';
  $('pager').hidden = !state.next && state.cursors.length === 1;
  $('previous').ariaDisabled = state.cursors.length === 1;
  $('next').ariaDisabled = !state.next;
});

const loadAddress = latest(async signal => {
  const answer = await call('GET', 'address', { prefix: state.address }, { signal });
  const canLift = !state.readOnly && answer.answers.some(a => a.reasons.some(r => r.kind === 'ban' || r.kind === 'count' || r.kind === 'throttle'));
  showAddress(answer, state.justLifted);
  if (!canLift && $('actions').contains(document.activeElement)) $('address-title').focus();
  fill($('actions'), canLift && el('button', { id: 'unban', type: 'button', class: 'primary' }, 'Unban'));
});

const loadView = () => (state.address ? loadAddress() : loadBans());

// keepUp asks again after each answer. The server answers at the next event, or after a few seconds.
const keepUp = latest(async signal => {
  for (let seen = 0; !state.signedOut && !signal.aborted;) {
    try {
      const overview = await call('GET', 'overview', { days: state.days, seen }, { signal });
      const isNews = overview.version !== seen;
      [seen, state.readOnly] = [overview.version, overview.read_only];
      showLink(true);
      showStatus(overview);
      if (!state.paused || !seen) showEvents(overview);
      showSummary(overview);
      if (isNews && (state.address || !state.paused)) await loadView();
    } catch (error) {
      if (signal.aborted) return;
      seen = 0;
      report(error);
    }
    await new Promise(resolve => setTimeout(resolve, 1000));
  }
});

async function unban(button) {
  if (button.ariaDisabled === 'true') return;
  button.ariaDisabled = true;
  const prefix = state.address;
  try {
    const result = await call('POST', 'unban', { prefix });
    if (prefix !== state.address) return;
    state.justLifted = result.failures.length === 0;
    await loadAddress();
    if (!state.justLifted) showVerdict(result.failures.map(f => `${f.service ?? 'nftward'}: ${f.cause}`).join('; '), false);
  } catch (error) {
    showVerdict(`It was not unbanned: ${error.message}`, false);
  }
  button.ariaDisabled = null;
}

function route(isFirst) {
  if (location.hash.startsWith('#token=')) return location.reload();
  if (state.signedOut) return;
  const previous = state.address;
  state.address = location.hash.match(/^#\/address\/([\da-f.:/]+)$/i)?.[1] ?? '';
  state.justLifted = false;
  $('overview').hidden = Boolean(state.address);
  $('address').hidden = !state.address;
  document.title = state.address ? `${state.address} · nftward` : 'nftward';
  if (state.address) {
    for (const id of ['place', 'actions', 'verdict', 'answers', 'history']) fill($(id));
    fill($('address-title'), state.address);
    $('address-title').focus();
    scrollTo(0, 0);
  } else if (previous) {
    $('query').focus();
  }
  if (!isFirst) loadView();
}

function listen() {
  addEventListener('hashchange', () => route(false));
  addEventListener('keydown', event => {
    if (event.key !== '/' || event.target === $('query') || state.address) return;
    event.preventDefault();
    $('query').focus();
  });
  $('actions').addEventListener('click', event => event.target.id === 'unban' && unban(event.target));
  $('periods').addEventListener('click', event => {
    if (!event.target.value) return;
    state.days = Number(event.target.value);
    for (const button of $('periods').children) button.ariaPressed = button === event.target;
    keepUp();
  });
  $('pause').addEventListener('click', () => {
    $('pause').ariaPressed = state.paused = !state.paused;
    keepUp();
  });
  $('query').addEventListener('input', () => {
    state.cursors = [''];
    loadBans();
  });
  $('search').addEventListener('submit', event => {
    event.preventDefault();
    const text = $('query').value.trim();
    if (isAddress(text)) location.hash = `#/address/${text}`;
  });
  $('next').addEventListener('click', () => {
    if (!state.next) return;
    state.cursors.push(state.next);
    state.next = '';
    loadBans();
  });
  $('previous').addEventListener('click', () => state.cursors.length > 1 && state.cursors.pop() && loadBans());
}

// The session is kept by origin, which unlike a cookie's includes the port.
function remember(session) {
  try {
    if (session) localStorage.setItem('session', session);
    return localStorage.getItem('session') ?? '';
  } catch {
    return session ?? ''; // a browser that stores nothing stays signed in until it reloads
  }
}

async function start() {
  const token = location.hash.match(/^#token=(\w+)$/)?.[1];
  state.session = remember();
  if (location.hash.startsWith('#token=')) history.replaceState(null, '', '#/');
  listen();
  try {
    if (token) state.session = remember((await call('POST', 'session', {}, { secret: token })).session);
  } catch (error) {
    if (!state.session) return signOut(error.message);
  }
  if (!state.session) return signOut('This browser has not signed in.');
  route(true);
  keepUp();
}

start();
