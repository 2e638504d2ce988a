// The parts that views are made of. All text goes in through el, as text: nothing here parses markup.

export const $ = id => document.getElementById(id);

// spell writes out control characters and the marks that reverse text.
const spell = text => String(text).replace(/[\p{Cc}\p{Cf}]/gu, c => `\\u{${c.codePointAt(0).toString(16)}}`);

export function el(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(child => child || child === 0).map(child => (child instanceof Node ? child : spell(child))));
  return node;
}

// fill leaves a node alone if its content would stay the same, and otherwise keeps the focus on the same link.
export function fill(node, ...children) {
  const next = el('div', {}, ...children);
  if (next.childNodes.length === node.childNodes.length && [...next.childNodes].every((child, i) => child.isEqualNode(node.childNodes[i]))) return;
  const focused = node.contains(document.activeElement) && document.activeElement.getAttribute('href');
  node.replaceChildren(...next.childNodes);
  if (focused) [...node.querySelectorAll('a')].find(a => a.getAttribute('href') === focused)?.focus({ preventScroll: true });
}

export const number = n => n.toLocaleString();
export const plural = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;
export const nothing = (...text) => el('p', { class: 'muted' }, ...text);
export const evidence = lines => lines?.length > 0 && el('div', { class: 'evidence' }, lines.map(line => el('div', {}, line)));

const dateFormat = new Intl.DateTimeFormat(undefined, { month: 'short', day: 'numeric', hour: '2-digit', minute: '2-digit', hourCycle: 'h23' });
const exactFormat = new Intl.DateTimeFormat(undefined, { month: 'short', day: 'numeric', hour: '2-digit', minute: '2-digit', second: '2-digit', hourCycle: 'h23' });
export const date = time => dateFormat.format(new Date(time));

export function until(ban) {
  if (!ban.until) return 'for ever';
  return new Date(ban.until) - Date.now() > 300 * 86400e3 ? new Date(ban.until).toLocaleDateString() : date(ban.until);
}

export const source = prefix => prefix.replace(prefix.includes(':') ? /\/128$/ : /\/32$/, '');
export const addressLink = prefix => el('a', { class: 'mono', href: `#/address/${source(prefix)}` }, source(prefix));

export function ports(ban) {
  const protocols = { 6: 'tcp', 17: 'udp' };
  return ban.blocks?.map(t => {
    const range = t.last_port && (t.first_port === t.last_port ? t.first_port : `${t.first_port ?? 0}-${t.last_port}`);
    return [range, t.protocol && (protocols[t.protocol] ?? `protocol ${t.protocol}`)].filter(Boolean).join('/');
  }).join(', ') || 'all';
}

const regions = new Intl.DisplayNames(undefined, { type: 'region' });
export const country = code => (/^[A-Z]{2}$/.test(code ?? '') ? regions.of(code) : code);
export const network = info => (info?.as ? `AS${info.as} ${info.name ?? ''}`.trim() : '');

export function banFacts(ban) {
  return [ban.rule && `rule ${ban.rule}`, ban.count && `count ${number(ban.count)}`, ban.node && `from node ${ban.node}`, ban.note].filter(Boolean);
}

// events lists the newest first.
export function events(list, withEvidence) {
  const tones = { banned: 'bad', problem: 'bad', missed: 'bad', lifted: 'good', resolved: 'good' };
  return el('ol', { class: 'events' }, [...list].reverse().map(e => {
    const facts = e.ban ? [e.service, ...banFacts(e.ban), e.by && `by ${e.by}`, country(e.network?.country)].filter(Boolean) : [];
    const text = e.problem?.cause ?? `${e.missed ? number(e.missed) : 'some'} events came too fast to be shown`;
    return el('li', {},
      el('time', { datetime: e.time }, exactFormat.format(new Date(e.time))),
      el('span', { class: `tag ${tones[e.kind] ?? ''}` }, e.kind),
      el('div', {}, e.ban ? [addressLink(e.ban.prefix), ' ', el('span', { class: 'muted' }, facts.join(' · '))] : `${e.service}: ${text}`,
        withEvidence && e.evidence && evidence([e.evidence])));
  }));
}

export function finding(f) {
  return el('li', {}, el('p', {}, f.service && el('strong', {}, `${f.service}: `), f.cause),
    el('p', { class: 'muted' }, `Remedy: ${f.remedy}`), f.evidence && evidence([f.evidence]));
}
