import { readFileSync } from 'node:fs';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { launchBrowser } from '../support/browser.js';
import { hangingOrigin, origin } from '../support/origins.js';
import { linesOf, urlsOn, yard } from '../support/yard.js';

const browser = await launchBrowser();
afterAll(() => browser.close());

/** Fails the test on a script error, a breach of the CSP, or a request to anywhere else. */
async function open(service, options) {
  const page = await browser.newPage(options);
  const faults = [];
  page.setDefaultTimeout(10_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on('request', (request) => request.url().includes(service.url) || faults.push(request.url()));
  page.on('dialog', (dialog) => dialog.accept());
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(service.url);
  return page;
}

const button = (page, name) => page.getByRole('button', { name, exact: true });
const sees = (page, text) => page.getByText(text).first().waitFor();

async function download(page, name) {
  const [file] = await Promise.all([page.waitForEvent('download'), page.getByRole('link', { name }).click()]);
  return readFileSync(await file.path(), 'utf8');
}

test('a pasted list runs, is drawn, and can be downloaded', async () => {
  const [site, service] = [await origin(), await yard({ limits: { hosts: { default: { rate: 20 } } } })];
  const page = await open(service);
  await sees(page, 'No batches yet');
  await page.getByLabel('New batch').fill(urlsOn(site, 80).join('\n'));
  await button(page, 'Fetch').click();
  await sees(page, 'Limit of 20 a second');
  await page.locator('[data-field=rate]').filter({ hasText: /[1-9]/ }).waitFor();
  await sees(page, '80 of 80');
  expect([await page.locator('.charts canvas').count(), await page.locator('#workers li').count()]).toEqual([
    2, 4,
  ]);
  expect(linesOf(await download(page, 'NDJSON')).map(({ url }) => url)).toEqual(urlsOn(site, 80));
  expect((await download(page, 'CSV')).trim().split('\r\n')).toHaveLength(81);
});

test('a bad list gets the reason, and a dropped file is kept until it has been previewed and run', async () => {
  const [site, service] = [await origin(), await yard()];
  const page = await open(service);
  await page.getByLabel('New batch').fill('[{"url": "a.test", "timeout": 1}]');
  await button(page, 'Fetch').click();
  await page.locator('output.problem').filter({ hasText: '"timeout"' }).waitFor();
  const dataTransfer = await page.evaluateHandle((text) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([text], 'links.csv'));
    return transfer;
  }, `home;logo\n${site.url}/a;${site.url}/b`);
  await page.dispatchEvent('#list', 'drop', { dataTransfer });
  await sees(page, 'Say which with column=');
  await page.getByLabel('URL column').fill('logo');
  await button(page, 'Preview').click();
  await sees(page, `${site.url}/b`);
  expect(site.requests).toEqual([]);
  await page.getByLabel('Name', { exact: true }).fill('logos');
  await button(page, 'Fetch').click();
  await page.getByRole('link', { name: 'logos' }).waitFor();
  await sees(page, 'Accepted 1 job from links.csv.');
  await sees(page, '1 of 1');
});

test('pause, resume, cancel and retry work by keyboard alone', async () => {
  const [held, service] = [await hangingOrigin(), await yard()];
  const { id } = await service.submit([...urlsOn(held, 3), 'not a url']);
  const page = await open(service);
  async function press(name) {
    await button(page, name).waitFor();
    const hasFocus = () => button(page, name).evaluate((element) => element === document.activeElement);
    for (let tabs = 0; !(await hasFocus()); tabs++) {
      expect(tabs).toBeLessThan(20);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
  }
  for (const [name, state] of [
    ['Pause', 'paused'],
    ['Resume', 'running'],
    ['Cancel', 'cancelled'],
  ]) {
    await press(name);
    await page.locator(`.batch[data-state=${state}]`).waitFor();
    expect((await service.status(id)).state).toBe(state);
  }
  await press('Run the rest');
  await expect.poll(() => page.locator('#batches .batch').count()).toBe(2);
});

test('failures are shown by cause, and what was fetched is only ever text', async () => {
  const markup = '<img src=x onerror="document.title=1"><b id=planted>';
  const site = await origin((_request, response) => response.writeHead(404, markup).end(markup));
  const service = await yard();
  await service.run([markup, site.url, site.url]);
  const page = await open(service);
  await page.getByText('Failures by cause').click();
  await sees(page, markup);
  expect(await page.locator('#batches .causes > li > :is(code, .number)').allTextContents()).toEqual([
    'http_status',
    '2',
    'invalid_url',
    '1',
  ]);
  expect(await page.locator('#planted, main img').count()).toBe(0);
  const policy = (await service.call('/')).headers.get('content-security-policy');
  expect([policy.includes("default-src 'none'"), policy.includes('unsafe')]).toEqual([true, false]);
});

test('it asks for the key until it has the right one, and downloads with it', async () => {
  const [site, service] = [await origin(), await yard({ server: { apiKeys: ['right'] } })];
  await service.run([site.url]);
  const page = await open(service);
  for (const [prompt, key] of [
    ['This server needs a key', 'wrong'],
    ['does not know that key', 'right'],
  ]) {
    await sees(page, prompt);
    await page.keyboard.type(`${key}\n`);
  }
  await sees(page, '1 of 1');
  expect(linesOf(await download(page, 'NDJSON'))).toMatchObject([{ ok: true }]);
});

test.each(['light', 'dark'])('it fits a phone, in %s', async (colorScheme) => {
  const [held, service] = [await hangingOrigin(), await yard()];
  await service.submit([held.url, `not a url ${'x'.repeat(300)}`]);
  const page = await open(service, { colorScheme, viewport: { width: 360, height: 740 } });
  await page.getByText('Failures by cause').click();
  await sees(page, 'xxxx');
  const { width, red } = await page.evaluate(() => ({
    width: document.documentElement.scrollWidth,
    red: Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)),
  }));
  expect([width, red > 128 ? 'light' : 'dark']).toEqual([360, colorScheme]);
});

test("a slow batch comes first, its page says why it is slow, and its host's limit can be raised there", async () => {
  const markup = '<b id=planted>hello</b>';
  const site = await origin(({ url }, response) =>
    response
      .writeHead(url === '/moved' ? 302 : url === '/7' ? 404 : 200, {
        location: '/0',
        'content-type': 'text/html',
      })
      .end(markup),
  );
  const [other, service] = [
    await origin(),
    await yard({ limits: { hosts: { default: { rate: 0 }, [site.host]: { rate: 0.1 } } } }),
  ];
  const { id } = await service.submit([`${site.url}/moved`, ...urlsOn(site, 120)], '?name=slow');
  for (let n = 0; n < 10; n++) await service.run([other.url], '&name=quick');
  const page = await open(service);
  await sees(page, 'quick');
  expect(await page.locator('#batches .title').first().textContent()).toBe('slow');
  await page.getByLabel('Filter by name').fill('slow');
  await expect.poll(() => page.locator('#batches .batch').count()).toBe(1);

  await page.getByRole('link', { name: 'slow' }).click();
  await page.reload();
  await page.locator('#batch-hosts').getByText('Limit of 0.1 a second').waitFor();
  await page.locator('#priority').selectOption('high');
  await service.untilStatus(id, ({ priority }) => priority === 'high');
  await button(page, `Limit for ${site.host}`).click();
  await page.getByLabel('Requests a second').fill('0');
  await button(page, 'Save').click();
  await sees(page, 'Failed with 404');
  await sees(page, '121 of 121');

  await page.getByLabel('Search results').fill('404');
  await page.getByLabel('Kind of result').selectOption('failed');
  await expect.poll(() => page.locator('#results .link').allTextContents()).toEqual([`${site.url}/7`]);
  await page.getByLabel('Kind of result').selectOption('');
  await page.getByLabel('Search results').fill('moved');
  await button(page, `${site.url}/moved`).click();
  for (const text of ['Redirect 302', 'text/html', markup]) await sees(page, text);
  expect(await page.locator('#planted').count()).toBe(0);
});

test('it says when the server has gone', async () => {
  const service = await yard();
  const page = await open(service);
  await sees(page, 'Live');
  await service.stop(0);
  await sees(page, 'Cannot reach the server');
});

test('a full store is shown, and deleting a batch makes room', async () => {
  const site = await origin((_request, response) => response.end('x'.repeat(100_000)));
  const service = await yard({
    store: { maxBytes: 4e6 },
    limits: { hosts: { default: { rate: 0, concurrency: 1 } } },
  });
  await service.run(urlsOn(site, 25));
  await service.submit(urlsOn(site, 1), '?delayMs=24h');
  await service.submit(urlsOn(site, 20));
  const page = await open(service);
  await sees(page, 'Not ready: store full.');
  await sees(page, 'next job due in');
  await button(page, 'Delete').click();
  await sees(page, '20 of 20');
  await page.locator('#status[data-state=live]').waitFor();
});

test('a limit keeps what the dialog does not show, and a search finds what a user would type', async () => {
  const [site, service] = [await origin((_, response) => response.writeHead(404).end()), await yard()];
  const rule = { rate: 1, periodMs: 60_000, burst: 2 };
  await service.call(`/v1/limits/hosts/${site.host}`, { method: 'PUT', body: rule });
  const { id } = await service.submit([`${site.url}/日本`, ...urlsOn(site, 3)]);
  const page = await open(service);
  await page.getByRole('link', { name: id }).click();
  await page.locator('#batch-hosts').getByRole('button').click();
  await page.getByLabel('At a time').fill('5');
  await button(page, 'Save').click();
  await expect
    .poll(async () => (await service.get('/v1/limits')).hosts.at(-1))
    .toMatchObject({ ...rule, concurrency: 5 });
  for (const [search, rows] of [
    ['日本', 1],
    ['not found', 2],
  ]) {
    await page.getByLabel('Search results').fill(search);
    await expect.poll(() => page.locator('#results .link').count()).toBe(rows);
  }
});

test("a batch's files can be downloaded together", async () => {
  const [site, service] = [await origin(), await yard()];
  await service.run([`${site.url}/one.txt`], '&response=file');
  expect(await download(await open(service), 'Files')).toMatch(/one\.txt[\s\S]*manifest\.ndjson/);
});
