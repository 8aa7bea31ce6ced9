// The guard as a pure function: nothing here opens a socket.
import { expect, test } from 'vitest';
import { patternsMatching } from '../../src/job/host-pattern.js';
import { AddressGuard } from '../../src/workers/net/address-guard.js';

function objection(address, settings = {}, origin = 'https://a.test') {
  return new AddressGuard({ allowPrivate: false, allow: [], deny: [], ...settings }).objection(
    patternsMatching(origin),
    address,
  );
}

const words = (text) => text.trim().split(/\s+/);

test.each(words('8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808'))(
  '%s is public',
  (address) => {
    expect(objection(address)).toBeUndefined();
  },
);

test.each(
  words(`127.0.0.1 127.255.0.9 10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 100.64.0.1 ::1 fc00::1 fd12::1
    ::ffff:127.0.0.1 ::ffff:a00:1 ::ffff:0:a00:1 ::7f00:1 64:ff9b::a00:1 2002:c0a8:101::1`),
)('%s opens with allowPrivate', (address) => {
  expect(objection(address)).toContain('--allow-private');
  expect(objection(address, { allowPrivate: true })).toBeUndefined();
});

test.each(
  words(`169.254.169.254 169.254.0.1 fe80::1 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe 2002:a9fe:a9fe:: 100.100.100.200
    168.63.129.16 192.0.0.192 fd00:ec2::254 0.0.0.0 :: 224.0.0.1 255.255.255.255 240.0.0.1 ff02::1 fec0::1 64:ff9b:1::1 2001::1`),
)('%s opens only through allow', (address) => {
  expect(objection(address, { allowPrivate: true })).toContain('egress.allow');
  expect(objection(address, { allow: [address] })).toBeUndefined();
});

test.each(
  words(
    '2852039166 0xa9fea9fe 0251.0376.0251.0376 169.254.43518 169.254.169.254. ①⑥⑨.254.169.254 [::ffff:169.254.169.254]',
  ),
)('the spelling %s reaches the guard as the address it is', (spelling) => {
  const address = new URL(`http://${spelling}/`).hostname.replace(/[[\]]/g, '');
  expect(objection(address, { allowPrivate: true })).toContain('link-local');
});

test('allow takes ranges and host patterns, and deny wins', () => {
  expect(objection('10.1.2.3', { allow: ['10.1.0.0/16'] })).toBeUndefined();
  expect(objection('10.2.2.3', { allow: ['10.1.0.0/16'] })).toBeDefined();
  expect(objection('10.2.2.3', { allow: ['*.test'] })).toBeUndefined();
  expect(objection('10.2.2.3', { allow: ['a.test:8443'] })).toBeDefined();
  expect(
    objection('::ffff:10.1.2.3', { allowPrivate: true, allow: ['a.test'], deny: ['10.1.2.3'] }),
  ).toContain('egress.deny');
  expect(objection(undefined, { deny: ['A.test'] }, 'https://a.test.')).toContain('egress.deny');
});
