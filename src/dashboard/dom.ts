// All that reaches the page goes through here, and only ever as text.
import { messageOf } from './format.js';

export function find<Kind extends HTMLElement = HTMLElement>(
  selector: string,
  within: ParentNode = document,
): Kind {
  const found = within.querySelector<Kind>(selector);
  if (!found) throw new Error(`The page has no ${selector}.`);
  return found;
}

function fromTemplate(id: string): HTMLElement {
  return find<HTMLTemplateElement>(`#${id}`).content.firstElementChild?.cloneNode(true) as HTMLElement;
}

/** Sets the text of each `data-field` that is named. Unchanged text is left alone, so that a selection lasts. */
export function fill(within: ParentNode, texts: Record<string, string>): void {
  for (const [field, text] of Object.entries(texts)) {
    const element = find(`[data-field="${field}"]`, within);
    if (element.textContent !== text) element.textContent = text;
  }
}

/** Brings a container's children in line with a list. Those that stay are not remade, and so keep the focus. */
export function syncList<Item>(
  container: HTMLElement,
  items: readonly Item[],
  keyOf: (item: Item) => string,
  template: string,
  update: (element: HTMLElement, item: Item) => void,
): void {
  const existing = new Map(
    [...container.children].map((child) => [(child as HTMLElement).dataset.key, child as HTMLElement]),
  );
  const keys = new Set(items.map(keyOf));
  for (const [key, element] of existing) if (!keys.has(key ?? '')) element.remove();
  items.forEach((item, at) => {
    const element = existing.get(keyOf(item)) ?? fromTemplate(template);
    element.dataset.key = keyOf(item);
    update(element, item);
    if (container.children[at] !== element) container.insertBefore(element, container.children[at] ?? null);
  });
}

export function setShare(element: HTMLElement, part: number, whole: number): void {
  element.style.width = `${(100 * part) / (whole || 1)}%`;
}

/** Runs what a user asked for, and shows in the `problem` field why it failed, if it did. */
export function attempt(within: ParentNode, work: () => Promise<void>): void {
  work().then(
    () => fill(within, { problem: '' }),
    (error: unknown) => fill(within, { problem: messageOf(error) }),
  );
}

/** Rows of a name and a value. Those without a value are left out. */
export function showPairs(container: HTMLElement, pairs: [string, unknown][]): void {
  const shown = pairs.filter(([, value]) => value !== undefined && value !== false && value !== '');
  syncList(
    container,
    [...shown.entries()],
    ([at]) => String(at),
    'pair',
    (row, [, [name, value]]) =>
      fill(row, { name, value: typeof value === 'string' ? value : JSON.stringify(value) }),
  );
}
