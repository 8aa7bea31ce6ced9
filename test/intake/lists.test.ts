import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { readList } from '../../src/intake/read-list.js';
import { Refusal } from '../../src/job/errors.js';
import { workbookOf } from '../support/workbook.js';

async function* chunksOf(bytes, sizes) {
  for (let at = 0, n = 0; at < bytes.length; at += sizes[n++ % sizes.length])
    yield bytes.subarray(at, at + sizes[n % sizes.length]);
}

/** Each job as `url`, `url ref`, or `!text` for one that cannot be fetched. */
async function read(body, { contentType, sizes = [65_536], ...options } = {}) {
  const bytes = body[Symbol.asyncIterator] ? body : chunksOf(Buffer.from(body), sizes);
  const jobs = [];
  for await (const group of (await readList({ bytes, contentType }, options)).jobs) {
    for (const { spec } of group) {
      const { target = spec, ref } = spec;
      jobs.push([target.text === undefined ? target : `!${target.text}`, ref].filter(Boolean).join(' '));
    }
  }
  return jobs;
}

const [A, B, C] = ['https://a.test/1', 'https://b.test/caf%C3%A9', 'https://c.test/x,y'];
const CLEAN = [A, B, C];
const PLAIN = `${A}\nhttps://b.test/café\n${C}\n`;
const WITH_REFS = CLEAN.map((url, n) => `${url} r${n}`);
const table = (delimiter, header = ['id', 'url', 'note']) =>
  [header, ['r0', A, 'x'], ['r1', 'https://b.test/café', '"two\nlines"'], ['r2', `"${C}"`, '']]
    .map((row) => row.join(delimiter))
    .join('\r\n');
const SITEMAP = `\n<?xml version="1.0"?><urlset xmlns:image="i"><url><loc> ${A} </loc><image:image><image:loc>https://i.test/</image:loc></image:image></url>
  <url><loc><![CDATA[https://b.test/café]]></loc></url><!-- <url><loc>https://no.test/</loc></url> --><url><loc>https://c.test/x&#44;y</loc></url></urlset>`;

const FORMS = {
  'a plain list': [PLAIN, CLEAN],
  'UTF-8 with a BOM': [`\ufeff${PLAIN}`, CLEAN],
  'UTF-16LE': [iconv.encode(PLAIN, 'utf-16le', { addBOM: true }), CLEAN],
  'UTF-16BE without a BOM': [iconv.encode(PLAIN, 'utf-16be'), CLEAN],
  'windows-1252': [iconv.encode(PLAIN, 'windows-1252'), CLEAN],
  'mixed line ends': [`${A}\r${B}\r\n${C}`, CLEAN],
  'blanks, comments and padding': [`# links, all\n\n  ${A}\t\n #x\n${B} # why\n\u00a0\n${C}  `, CLEAN],
  'a comment with slashes, and a URL that begins with them': [
    `// exported today\n//a.test/1\n${B}\n${C}`,
    CLEAN,
  ],
  'a heading': [`URL\n${PLAIN}`, CLEAN],
  'a title and a heading': [`Links to check\n\n"Website"\n${PLAIN}`, CLEAN],
  'one quoted column': [`url\n"${A}"\n"${B}"\n"${C}"`, CLEAN],
  'loose spelling': ['HTTPS://A.TEST/1\nb.test/café\nhttps://c.test:443/x,y', CLEAN],
  'URLs that hold delimiters': [
    "a.test/1,2\na.test/3,4;v=5\na.test/it's,*",
    ['https://a.test/1,2', 'https://a.test/3,4;v=5', "https://a.test/it's,*"],
  ],
  'URLs that all hold one comma': [
    'https://m.test/@1.5,2.5\nhttps://m.test/?u=1,https://b.test/',
    ['https://m.test/@1.5,2.5', 'https://m.test/?u=1,https://b.test/'],
  ],
  'spaces in a path': ['https://a.test/my file.pdf', ['https://a.test/my%20file.pdf']],
  'an IPv6 host first': ['[::1]:81/a', ['https://[::1]:81/a']],
  duplicates: [`${A}\n${A}`, [A, A]],
  'bad rows': [`nope\n${A}\nftp://x.test/`, ['!nope', A, '!ftp://x.test/']],
  CSV: [table(','), WITH_REFS],
  semicolons: [table(';', ['ID', 'Url', 'Note, if any']), WITH_REFS],
  'tabs in UTF-16': [
    iconv.encode(table('\t', ['Ref', ' URL ', 'note']), 'utf-16le', { addBOM: true }),
    WITH_REFS,
  ],
  'a title above the header': [`"Export, 2030",,\nA 5" list\n,,\n${table(',')}\n,,\n# end`, WITH_REFS],
  "Excel's sep line": [`sep=;\n${table(';')}`, WITH_REFS],
  'a URL column by another name': [table(',', ['id', 'Landing page', 'note']), WITH_REFS],
  'a table without a header': [`1,${A}\n2,${B}\n3,"${C}"`, CLEAN],
  'a headerless table with the URL first': [`${A}\tfirst\n${B}\tsecond\n${C}\tthird`, CLEAN],
  'hosts with a rank': ['a.test,1\nb.test,2', ['https://a.test/', 'https://b.test/']],
  'ids that start with #': [`id,url\n#1,${A}\n# a comment, with a comma\n#2,`, [`${A} #1`, '! #2']],
  'a row with an unquoted comma': [`id,url\n1,${A}\n2,${C}`, [`${A} 1`, '!https://c.test/x 2']],
  'a JSON array': [JSON.stringify([A, { url: B }, C], null, 2), CLEAN],
  'a JSON object': [JSON.stringify({ jobs: CLEAN, defaults: { headers: { a: '}]"' } } }, null, '\t'), CLEAN],
  NDJSON: [`{"url":"${A}","ref":"a\u2028b"}\r\n\r\n"${B}"\r\n{"url":"${C}"}`, [`${A} a\u2028b`, B, C]],
  'NDJSON that starts with a string': [
    `"https:\\/\\/a.test\\/1"\n{"url":"${B}","ref":"r"}\n{"ref":"s","url":"${C}"}`,
    [A, `${B} r`, `${C} s`],
  ],
  'a sitemap': [SITEMAP, CLEAN],
  'captions that begin with #': [`# of dogs\t${A}\n# of cats\t${B}\n# a comment\na bird\t${C}`, CLEAN],
  'a stray quote between tabs': [`a dog\t${A}\n"big sale\t${B}\na cat\t${C}\na 24" hat\t${A}`, [...CLEAN, A]],
  'stray quotes that happen to pair': [`${A}\t"big sale\n${B}\tsize 24"\n${C}\t"never closed`, CLEAN],
  'a stray quote between commas': [`name,url\n"big sale,${A}\na 24" hat,${B}`, [A, B]],
  'a note behind a tab': [`https://a.test\tchecked\n${B}\n${C}`, ['https://a.test/', B, C]],
  'lines that would be joined': [
    `${A}\n${A} ${B}\n  out=one.iso\n${A}\t${B}\n${C}`,
    [A, `!${A} ${B}`, '!out=one.iso', `!${A}\t${B}`, C],
  ],
  'a dotted header': [`id,page.url\n1,${A}`, [`${A} 1`]],
  'two dotted headers': [`user.name,page.link\nAda,${A}`, [A]],
  'a host where a header could be': [`a.test,x\n${B},y`, ['https://a.test/', B]],
  'a heading in camel case': [`imageUrl\n${PLAIN}`, CLEAN],
  'the heading hostname': ['hostname\na.test', ['https://a.test/']],
  'a Markdown list': [`# Links\n\`\`\`text\n- ${A}\n2. [b](${B})\n\`\`\`\n---\n* [ ] <${C}>`, CLEAN],
  'a Markdown table': [`| name | link |\n|:--|--:|\n| a | ${A} |\n| b | [b](${B}) |\n| c | ${C} |`, CLEAN],
  'invisible characters': [`\u200b${A}\n${B}\u200e\n\u200b\n\u2060 ${C}`, CLEAN],
  'captions that look like JSON': [`[ video ] a dog\t${A}\n{x} a cat\t${B}`, [A, B]],
  'a caption that looks like XML': [`<b>dog</b>\t${A}\na cat\t${B}`, [A, B]],
  'Western words in windows-1252': [
    iconv.encode(`id,url\nEspaña crème São fête Tromsø,${A}`, 'windows-1252'),
    [`${A} España crème São fête Tromsø`],
  ],
  'a workbook': [
    workbookOf(
      [['Read me']],
      [
        ['Export'],
        [],
        ['id', null, 'url'],
        ['r0', 1, A],
        ['r1', null, 'https://b.test/café'],
        ['r2', 'a "b"', C],
      ],
    ),
    WITH_REFS,
  ],
  gzip: [gzipSync(table(',')), WITH_REFS],
};

describe.each(Object.entries(FORMS))('%s', (_, [body, jobs]) => {
  test('gives the same jobs however it is split, and whatever generic type it has', async () => {
    const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
    const type = fc.constantFrom(
      undefined,
      'application/x-www-form-urlencoded',
      'application/octet-stream',
      'text/plain; charset=utf-8',
    );
    const property = fc.asyncProperty(sizes, type, async (sizes, contentType) => {
      expect(await read(body, { sizes, contentType })).toEqual(jobs);
    });
    await fc.assert(property, { seed: 1, numRuns: 25, examples: [[[1], undefined]] });
  });

  test('mangled, gives jobs or a refusal, and the same however it is split', async () => {
    const insert = fc.oneof(
      fc.uint8Array({ maxLength: 4 }),
      fc.constantFrom(...'"\n,{[]}\\<#\t').map(Buffer.from),
    );
    const attempt = (bytes, sizes) =>
      read(bytes, { sizes }).catch((error) => (error instanceof Refusal ? 'refused' : Promise.reject(error)));
    const property = fc.asyncProperty(fc.nat(body.length), fc.nat(6), insert, async (at, cut, added) => {
      const bytes = Buffer.concat([
        Buffer.from(body).subarray(0, at),
        added,
        Buffer.from(body).subarray(at + cut),
      ]);
      expect(await attempt(bytes, [3, 1])).toEqual(await attempt(bytes, [9999]));
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });
});

test('any bytes give jobs or a refusal', async () => {
  const type = fc.constantFrom(
    undefined,
    'application/json',
    'text/csv',
    'multipart/form-data; boundary=x',
    'multipart/form-data',
  );
  const property = fc.asyncProperty(
    fc.uint8Array({ maxLength: 200, size: 'max' }),
    type,
    async (bytes, contentType) => {
      const outcome = await read(bytes, { contentType }).catch((error) => error);
      expect(outcome instanceof Refusal || outcome.length > 0).toBe(true);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test('column= picks by name or number, and a declared CSV is a table', async () => {
  const body = `Home,Logo\n${A},${B}`;
  expect([await read(body, { column: 'logo' }), await read(body, { column: '1' })]).toEqual([[B], [A]]);
  expect(await read(`${A},first\n${B},second`, { contentType: 'text/csv' })).toEqual([A, B]);
  await expect(read(body, { column: 'link' })).rejects.toThrow('"Home" (1), "Logo" (2)');
});

test.each([
  ['', /no jobs/],
  ['[]', /no jobs/],
  ['Dear all,\nhello', /Line 1: This is not a URL/],
  [`home,logo\n${A},${B}`, /"home" \(1\) and "logo" \(2\).*column=/],
  [`id,url\n1,${A}\n2,"${B}\n3,${C}`, /Line 3: A double quote is never closed/],
  [`[\n"${A}",\n"${B}"\n"${C}"]`, /Line 4: Broken JSON: expected ","/],
  [`["${A}",\n]`, /Line 2: Broken JSON/],
  [`["${A}"`, /ends where/],
  [`["${A}"] x`, /nothing more/],
  [`{"url":"${A}"}\n{"url":"${B}",\n"retries" 1}`, /Line 3: Broken JSON/],
  [`{"url":"${A}"}\n{"url":"${B}"\n{"url":"${C}"}`, /Line 2: .*not closed/],
  [`{"url":"${A}"}\n\n{"url":"${B}","timeout":5}`, /Line 3: .*unknown field "timeout".*timeoutMs/],
  [
    `{"jobs":[\n{"url":"${A}","retries":-1}]}`,
    /Line 2: retries must be a whole number from 0 to 100, not -1/,
  ],
  [`{"jobs":["${A}"],\n"default":{}}`, /Line 2: .*unknown field "default"/],
  [`{"jobs":"${A}"}`, /jobs must be a list/],
  [`[{"url":"${A}","body":${'['.repeat(64)}${']'.repeat(64)}}]`, /64 deep/],
  [
    Buffer.concat([Buffer.from(`https://a.test/é\n\n`), Buffer.from('https://a.test/é', 'latin1')]),
    /Line 3: .*not UTF-8/,
  ],
  ['PK\x03\x04....', /workbook/],
  [Buffer.from('d0cf11e0a1b11ae1', 'hex'), /Excel workbook/],
  [`{"url":"${A}","title":"x"}`, /column=url/],
  ['%PDF-1.7', /PDF/],
  ['\x01\x02\x03\x04\x05\0\0\x07', /binary/],
  ['<!DOCTYPE html><p>', /HTML/],
  ['<urlset><url><loc>https://a.test/?a&b</loc></url></urlset>', /&amp;/],
  [`<urlset><url><loc>${A}</loc></url>`, /not well-formed/],
  [gzipSync(PLAIN).subarray(0, -4), /cut short/],
])('refusal %# names its cause: %2$s', async (body, message) => {
  await expect(read(body)).rejects.toMatchObject({
    code: 'invalid_input',
    message: expect.stringMatching(message),
  });
});

test.each([
  ['a line', '', 'x', 2],
  ['a CSV cell', `id,url\n1,${A}\n2,"`, 'x\n', 2],
  ['a JSON job', '[{"url":"', 'x', 2],
  ['an XML node', '<urlset><!--', 'x', 2],
  ['a JSON document', '[', `"${'x'.repeat(9000)}",`, 65],
])('%s without end is refused at its limit', async (_, start, repeated, mebibytes) => {
  const chunk = Buffer.from(repeated.repeat(Math.ceil(60_000 / repeated.length)));
  let sent = 0;
  async function* endless() {
    yield Buffer.from(start);
    for (; sent < 2 ** 27; sent += chunk.length) yield chunk;
  }
  await expect(read(endless())).rejects.toMatchObject({ code: 'too_large' });
  expect(sent).toBeLessThan(mebibytes * 2 ** 20);
});

test.each([
  ['gbk', iconv.encode('a.test/1\nb.test/中文', 'gbk')],
  ['windows-1251', iconv.encode('a.test/1\nb.test/новости', 'windows-1251')],
  [
    'UTF-8 behind a stray byte',
    Buffer.concat([Buffer.from('# \xe9\n', 'latin1'), Buffer.from('b.test/café')]),
  ],
])('a URL in %s is not misread as windows-1252', async (_name, body) => {
  for (const sizes of [[1], [999]])
    await expect(read(body, { sizes })).rejects.toThrow(/^Line 2: .*Save the file as UTF-8/);
});

test('another encoding is read if it is named, and passed over if it is only in other columns', async () => {
  const contentType = 'text/plain; charset=gbk';
  expect(await read(iconv.encode('a.test/中', 'gbk'), { contentType })).toEqual(['https://a.test/%E4%B8%AD']);
  expect(await read(iconv.encode('url,name\na.test/1,中文', 'gbk'))).toEqual([A]);
});

test('lines that curl -d ran together are refused, but a URL may hold another', async () => {
  const contentType = 'application/x-www-form-urlencoded';
  await expect(read(A + B, { contentType })).rejects.toThrow('--data-binary');
  expect(await read(`${A}?to=${B}`, { contentType })).toEqual([`${A}?to=${B}`]);
  expect(await read(`${A}/${B}\n`, { contentType })).toEqual([`${A}/${B}`]);
});

test.each([
  ['windows-1250', `${A}/Plzeň`],
  ['windows-1250', `ref,url\nŁódź,${A}`],
  ['windows-1250', `ref,url\nkočka,${A}`],
  ['windows-1250', `ref,url\nDvořák,${A}`],
  ['windows-1251', `ref,url\nкот,${A}`],
  ['windows-1254', `ref,url\nbeş,${A}`],
])('text in %s is refused, and read once its charset is named: %s', async (charset, text) => {
  await expect(read(iconv.encode(text, charset))).rejects.toThrow('charset=');
  expect(await read(iconv.encode(text, charset), { charset })).toEqual(await read(text));
});

test('endless blank lines are refused long before the limit on bytes', async () => {
  await expect(read(gzipSync(Buffer.alloc(60e6, '\n')))).rejects.toThrow('50 million lines');
});

test('an escape in a URL is not doubted because another column is in windows-1252', async () => {
  const url = 'https://a.test/Forl%C3%AC';
  expect(await read(iconv.encode(`url,name\n${url},Café`, 'windows-1252'))).toEqual([url]);
});

test('a charset beside jobs comes too late for text that needs it, and the error says where it goes', async () => {
  const list = '{"charset":"windows-1250","jobs":["a.test/čaj"]}';
  await expect(read(iconv.encode(list, 'windows-1250'))).rejects.toThrow('charset in the query');
  expect(await read(list)).toEqual(['https://a.test/%C4%8Daj']);
});

test('records are not taken for a batch because they have a name and jobs', async () => {
  const record = `{"name":"n","url":"${A}","jobs":[1]}\n`;
  expect(await read(record + record, { column: 'url' })).toEqual([A, A]);
});

test("a workbook's row whose formula has no value, or an error, is a job that fails", async () => {
  const rows = [
    A,
    { xml: '><f>B1&amp;C1</f><v></v>' },
    { xml: 't="e"><f>1/0</f><v>#DIV/0!</v>' },
    { xml: 't="str"><f>""</f><v></v>' },
    C,
  ];
  expect(await read(workbookOf([['url'], ...rows.map((cell) => [cell])]))).toEqual([
    A,
    '!=B1&C1',
    '!=#DIV/0!',
    C,
  ]);
});
