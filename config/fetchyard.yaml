# Every setting at its default. Copy what you need, then: fetchyard serve --config fetchyard.yaml
# Flags beat variables, which beat this file. Outside limits and defaults, ${NAME} in a text reads the environment.

server:
  listen: 127.0.0.1
  port: 8080
  apiKeys: [] # callers send "Authorization: Bearer KEY"
  allowUnauthenticated: false # listen beyond loopback without a key
  allowedHosts: [] # names that a server without a key answers to, beside its addresses
  maxCallers: 1024 # /v1/fetch callers who may wait at once; more get a 429
  stallTimeoutMs: 30000 # for a client that stops sending its request
  heartbeatMs: 15000 # between empty lines on a result stream
  shutdownGraceMs: 8000 # for running requests after SIGTERM
  logLevel: info

store:
  data: ./data
  # databaseUrl: postgres://fetchyard@db.internal/fetchyard   # PostgreSQL in place of SQLite
  # files: s3://bucket/prefix   # or a folder. The default is "files" in the data folder; a cluster must set it
  retentionHours: 72 # counted from the end of a batch
  maxQueuedJobs: 20000000 # more get a 429
  maxBytes: 0 # SQLite: the largest the database may grow; 0 is no limit
  minFreeBytes: 67108864 # disk space to leave free, since deleting needs some too
  leaseMs: 10000 # PostgreSQL: how long a silent node keeps its jobs

threads: 0 # threads to run workers on; 0 is the main one

pools:
  # Left out, the default pool has 4 workers of depth 128, or less if the limit on open files is low.
  # default: { workers: 4, depth: 64 } # depth: requests that one worker runs at a time
  # egress:
  #   depth: 16
  #   workers:
  #     - proxy: http://user:password@proxy-a:3128
  #     - localAddress: 192.0.2.10

limits:
  global: { rate: 0 } # requests a second; 0 is no limit, and fractions are fine
  hosts:
    default: { rate: 10, concurrency: 8 } # burst is one second's worth unless it is set
    # api.example.com: { rate: 0.5, burst: 1 }
    # "*.example.org": { rate: 50, shared: true }   # one bucket for all that match
  named: # for jobs that say "limits": {"tokens": 1200}
    # tokens: { rate: 90000, periodMs: 60000 }   # periodMs (1000) is allowed on every rule
    # "tenant:*": { rate: 5, concurrency: 2 }    # one limit for each name that matches
  maxPauseMs: 3600000 # the longest pause that Retry-After or a quota can ask for
  downAfterMs: 30000 # how long a backlog waits for a host that has never answered
  outageMs: 600000 # and for one that was answering; if you set only downAfterMs, it serves for both

egress:
  allowPrivate: false # loopback, private, carrier-grade and unique-local addresses
  allow: [] # CIDRs and host patterns, such as 10.1.0.0/16 or "*.internal"
  deny: [] # wins over both
  dnsServers: [] # none means the system's own
  maxIdleSockets: 1024 # for all hosts together
  http2: true # offered to https hosts
  # proxy: socks5h://proxy:1080   # for workers without their own; "env" reads HTTP_PROXY, HTTPS_PROXY and NO_PROXY

hosts: # added as a request is sent, and never stored
  # api.example.com:
  #   headers: { Authorization: "Bearer ${API_TOKEN}" }
  #   tls: { cert: client.pem, key: client.key, ca: root.pem, legacy: false, verify: true }

memory:
  queuedJobs: 16000 # stored jobs that are held in memory
  bodyBytes: 134217728 # for bodies over 512 KiB that are being read

callbacks:
  # secret: whsec_…            # echo "whsec_$(openssl rand -base64 32)"
  maxAttempts: 20

defaults: {} # job fields, such as { timeoutMs: 10000, headers: { user-agent: mine } }
