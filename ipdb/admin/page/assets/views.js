// Each function shows one answer of the server.

import { $, addressLink, banFacts, country, date, el, events, evidence, fill, finding, network, nothing, number, plural, ports, source, until } from './parts.js';

export function showStatus(o) {
  fill($('host'), o.host);
  $('mode').hidden = !o.read_only;
  $('problems').className = `card ${o.findings.length ? 'bad' : 'good'}`;
  fill($('problems-title'), o.findings.length ? plural(o.findings.length, 'problem') : 'No problems');
  fill($('findings'), o.findings.map(finding));
  fill($('services'), o.services.map(s => el('li', {}, el('strong', {}, s.name), ' ', el('span', { class: 'muted' }, plural(s.bans, 'ban')), ' ',
    el('span', { class: `tag ${s.problems.length ? 'bad' : 'good'}` }, s.problems.length ? plural(s.problems.length, 'problem') : 'ok'))));
}

export function showSummary(o) {
  const total = o.bars.reduce((sum, bar) => sum + bar.bans, 0);
  fill($('chart-total'), number(total));
  fill($('chart'), total ? chart(o) : nothing('No bans in this period.'));
  fill($('rules'), top(o.rules) || nothing('None in this period.'));
  fill($('networks'), top(o.networks) || nothing('None in this period.'));
  fill($('countries'), top(o.countries, country) || nothing(total ? 'Not known. Install GeoLite2, or give --geoip.' : 'None in this period.'));
}

export function showEvents(o) {
  fill($('events'), o.events.length ? events(o.events) : nothing('Nothing has happened yet. New bans appear here.'));
}

function chart(o) {
  const peak = o.bars.reduce((a, b) => (b.bans > a.bans ? b : a));
  const span = o.bar_hours === 1 ? 'an hour' : `${o.bar_hours} hours`;
  const bars = o.bars.map(bar => {
    const node = el('div', { title: `${date(bar.start)}: ${plural(bar.bans, 'ban')}` });
    node.style.height = `${bar.bans && Math.max(100 * bar.bans / peak.bans, 2)}%`;
    return node;
  });
  return [
    el('div', { class: 'axis' }, `${number(peak.bans)} in ${span}`),
    el('div', { class: 'bars', role: 'img', 'aria-label': `Bans over time. The most were ${peak.bans} in ${span} from ${date(peak.start)}.` }, bars),
    el('div', { class: 'axis' }, el('span', {}, date(o.bars[0].start)), el('span', {}, 'now')),
  ];
}

function top(list, name = text => text) {
  return list.length > 0 && el('ol', { class: 'top' }, list.map(item => {
    const node = el('li', {}, el('span', {}, name(item.name)), el('span', {}, number(item.bans)));
    node.style.setProperty('--share', `${100 * item.bans / list[0].bans}%`);
    return node;
  }));
}

export const isAddress = text => /^(\d{1,3}(\.\d{1,3}){3}|(?=.*::|(.*:){7})[\da-f:.]+)(\/\d{1,3})?$/i.test(text);

export function showBans(page, query) {
  const columns = [
    ['Address', b => addressLink(b.prefix)], ['Service', b => b.service], ['Rule', b => b.rule], ['Ports', ports],
    ['Count', b => number(b.count)], ['Until', until], ['Country', b => country(b.network?.country)], ['Network', b => network(b.network)],
  ].filter(([, cell]) => page.bans.some(cell));
  const row = ban => el('tr', {}, columns.map(([name, cell], i) => el('td', i ? { 'data-label': name } : {}, cell(ban))));
  fill($('bans-total'), `${number(page.total)}${query ? ' found' : ''}`);
  fill($('bans'),
    page.failures.length > 0 && nothing('This may be incomplete, since a service does not answer.'),
    page.bans.length
      ? el('table', {}, el('thead', {}, el('tr', {}, columns.map(([name]) => el('th', { scope: 'col' }, name)))), el('tbody', {}, page.bans.map(row)))
      : nothing(query ? 'No ban matches. ' : 'Nobody is banned.', isAddress(query) && ['See what else touches ', addressLink(query), '.']));
}

export function showAddress(a, justLifted) {
  const blocking = a.answers.filter(answer => answer.reasons.some(r => r.blocks));
  const blockers = blocking.map(answer => answer.service).join(', ');
  fill($('place'), [country(a.network?.country), network(a.network)].filter(Boolean).join(' · '));
  let verdict = justLifted ? 'Unbanned. No ban or list blocks it now.' : 'No ban or list blocks it.';
  if (a.blocked && blocking.every(answer => answer.kernel === 'differs')) verdict = `It should be blocked by ${blockers}, but the kernel differs.`;
  else if (a.blocked) verdict = `${justLifted ? 'Still blocked' : 'Blocked'} by ${blockers}.`;
  else if (!a.free) verdict = 'It may be blocked: see below.';
  showVerdict(verdict, a.free);

  const silent = a.answers.filter(answer => !answer.reasons.length && !answer.kernel_notes);
  fill($('answers'),
    a.failures.length > 0 && el('section', { class: 'card' }, el('h2', {}, 'Not asked'), el('ul', { class: 'plain' }, a.failures.map(finding))),
    a.answers.filter(answer => !silent.includes(answer)).map(answerCard),
    silent.length > 0 && nothing(`Nothing in ${silent.map(answer => answer.service).join(', ')}.`));
  fill($('history'), a.events.length ? events(a.events, true) : nothing('Nothing is on record.'));
}

export function showVerdict(text, isGood) {
  $('verdict').className = `verdict ${isGood ? 'good' : 'bad'}`;
  fill($('verdict'), text);
}

function answerCard(answer) {
  const tone = { agrees: 'good', differs: 'bad' }[answer.kernel];
  return el('section', { class: 'card' },
    el('div', { class: 'heading' }, el('h2', {}, answer.service), tone && el('span', { class: `tag ${tone}` }, `the kernel ${answer.kernel}`)),
    el('ul', { class: 'plain' }, answer.reasons.map(reason), (answer.kernel_notes ?? []).map(note => el('li', {}, note))));
}

function reason(r) {
  const b = r.ban;
  const text = b ? `${source(b.prefix)} on ${b.blocks ? ports(b) : 'all ports'}, ${b.until ? 'until ' : ''}${until(b)}` : r.text;
  return el('li', {},
    el('p', {}, el('span', { class: `tag ${r.blocks ? 'bad' : ''}` }, r.kind), ' ', text),
    b && el('p', { class: 'muted' }, banFacts(b).join(' · ')),
    r.remedy && el('p', { class: 'muted' }, `To end it: ${r.remedy}`), evidence(r.evidence));
}
