// What old and careless servers send. Each is meant as the text "hello".
import zlib from 'node:zlib';

const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'latin1') : part)));
const OK = 'HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n';
const LENGTH = 'Content-Length: 5\r\n\r\nhello';
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;
const CHUNKS = '5\r\nhello\r\n0\r\n\r\n';
const coded = (coding, ...body) =>
  bytes(`${OK}Content-Encoding: ${coding}\r\nContent-Length: ${bytes(...body).length}\r\n\r\n`, ...body);
const gzip = zlib.gzipSync('hello');
const damaged = bytes(gzip.subarray(0, -8), '\0\0\0\0', gzip.subarray(-4));

/** A zstd frame of raw blocks, or of run-length ones for `[byte, count]`. */
export function zstdOf(blocks, windowLog = 17) {
  const encoded = blocks.map((block, at) => {
    const head = Buffer.alloc(3);
    const [isRun, isLast] = [Array.isArray(block), at === blocks.length - 1];
    head.writeUIntLE((isRun ? block[1] : block.length) * 8 + (isRun ? 2 : 0) + Number(isLast), 0, 3);
    return bytes(head, isRun ? block[0] : block);
  });
  return bytes('\x28\xb5\x2f\xfd\0', Buffer.from([(windowLog - 10) << 3]), ...encoded);
}

/** After these the connection can carry another request. */
export const SOUND = {
  tidy: OK + LENGTH,
  'tidy chunks': `${CHUNKED}2\r\nhe\r\n3;note=a\r\nllo\r\n0\r\nExpires: never\r\n\r\n`,
  'an unasked 100': `HTTP/1.1 100 Continue\r\n\r\n${OK}${LENGTH}`,
  'several interim responses': `HTTP/1.1 100 \r\n\r\nHTTP/1.1 102 Wait\r\n\r\nHTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n${OK}${LENGTH}`,
  'a control byte in a cookie': `${OK}Set-Cookie: a=\x01b\r\n${LENGTH}`,
  'bare LF': (OK + LENGTH).replaceAll('\r', ''),
  'no reason phrase': `HTTP/1.1 200\r\n${LENGTH}`,
  'a Latin-1 reason phrase': `HTTP/1.1 200 Tr\xe8s bien\r\n${LENGTH}`,
  'two spaces in the status line': `HTTP/1.1  200 OK\r\n${LENGTH}`,
  'a line without a colon': `${OK}Warning from the script\r\n${LENGTH}`,
  'a space in a name': `${OK}Content Language: en\r\n${LENGTH}`,
  'an empty name': `${OK}: a\r\n${LENGTH}`,
  'padding around the length': `${OK}Content-Length:  005 \r\n\r\nhello`,
  'blank lines first': `\r\n\r\n${OK}${LENGTH}`,
  'an offer to upgrade': `${OK}Upgrade: h2,h2c\r\nConnection: Upgrade\r\n${LENGTH}`,
  'HTTP/1.0 with keep-alive': `HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n${LENGTH}`,
  '90 KB of headers': `${OK}${`X-Pad: ${'x'.repeat(3000)}\r\n`.repeat(30)}${LENGTH}`,
  'a line break after gzip': coded('gzip', gzip, '\n'),
  'a warning after gzip': coded('gzip', gzip, '<br>Notice: undefined index'),
  'gzip without its trailer': coded('gzip', gzip.subarray(0, -8)),
  'gzip with a file name': coded('gzip', '\x1f\x8b\x08\x08\0\0\0\0\0\x03a.txt\0', gzip.subarray(10), '\n'),
  'zlib labelled gzip': coded('gzip', zlib.deflateSync('hello')),
  'raw deflate': coded('deflate', zlib.deflateRawSync('hello')),
  'a line break after deflate': coded('deflate', zlib.deflateSync('hello'), '\n'),
  zstd: coded('zstd', zstdOf(['he', ['l', 2], 'o'])),
  'zstd in two frames': coded('zstd', zstdOf(['hel']), zstdOf(['lo'])),
  'zstd with a huge window': coded('zstd', zstdOf(['hello'], 27)),
};

/** After these it must not. */
export const DOUBTFUL = {
  'the length twice': `${OK}Content-Length: 5\r\n${LENGTH}`,
  'the length as a list': `${OK}Content-Length: 5, 5\r\n\r\nhello`,
  'a length with chunked': `${OK}Content-Length: 99\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
  'chunked twice': `${OK}Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
  'identity with a length': `${OK}Transfer-Encoding: identity\r\n${LENGTH}`,
  'a space before a colon': `${OK}X-Note : a\r\n${LENGTH}`,
  'a folded header': `${OK}X-Note: a\r\n\tb\r\n${LENGTH}`,
  'a space after a chunk size': `${CHUNKED}5 \r\nhello\r\n0\r\n\r\n`,
  'bare LF in chunks': `${CHUNKED}5\nhello\n0\n\n`,
  'more than its length': `${OK}${LENGTH}\r\n<!-- cached -->`,
  'a second response behind it': `${OK}${LENGTH}${OK}Content-Length: 5\r\n\r\nwrong`,
  'a lower-case protocol': `http/1.1 200 ok\r\nConnection: close\r\n${LENGTH}`,
  'HTTP/2 in the status line': `HTTP/2 200\r\n${LENGTH}`,
  'a byte-order mark first': `\xef\xbb\xbfHTTP/1.0 200 OK\r\n${LENGTH}`,
};

/** These end with the connection. */
export const CLOSING = {
  'no length': `${OK}\r\nhello`,
  'no headers': 'HTTP/1.0 200 OK\n\nhello',
  'a length that is no number': `${OK}Content-Length: none\r\n\r\nhello`,
  'no line after the last chunk': `${CHUNKED}5\r\nhello\r\n0\r\n`,
};

/** With the code and the words of the error. They end with the connection too. */
export const BROKEN = {
  'two different lengths': [
    `${OK}Content-Length: 6\r\n${LENGTH}`,
    'protocol',
    'two different Content-Lengths (6 and 5)',
  ],
  'less than its length': [
    `${OK}Content-Length: 6\r\n\r\nhello`,
    'reset',
    'before the response was complete',
  ],
  'no last chunk': [`${CHUNKED}5\r\nhello\r\n`, 'reset', 'before the response was complete'],
  'a chunk that is too long': [
    `${CHUNKED}4\r\nhello\r\n0\r\n\r\n`,
    'protocol',
    'longer than its size line says',
  ],
  'chunked in name only': [`${CHUNKED}hello\r\n`, 'protocol', '"hello" is not the size of a chunk'],
  'another protocol': ['SSH-2.0-OpenSSH_9.2\r\n', 'protocol', 'began with "SSH-2.0-"'],
  'a TLS alert': ['\x15\x03\x01\0\x02\x02\x32', 'protocol', 'Try https://'],
  'half a gzip': [coded('gzip', gzip.subarray(0, 13)), 'decode', 'unexpected end'],
  'a wrong checksum': [coded('gzip', damaged), 'decode', 'checksum'],
  'text labelled gzip': [coded('gzip', 'hello there'), 'decode', 'labelled gzip, but is not'],
  'half a zstd': [coded('zstd', zstdOf(['hello']).subarray(0, -2)), 'decode', 'unexpected end'],
};

export const bytesOf = bytes;
