// Follows every shard's invalidations, and prints what a local cache would have to drop.
import { setTimeout as sleep } from "node:timers/promises";
import Redis from "ioredis";

const prefix = process.env.REDIS_PREFIX ?? "fencepost";
const name = (shard, what) => `${prefix}:{${shard}}:${what}`;

// Replace these three with calls into your cache.
const print = (line) => console.log(JSON.stringify(line));
const cache = {
  dropKey: (domain, key) => print({ drop: "key", domain, key }),
  dropDomain: (domain) => print({ drop: "domain", domain }),
  dropAll: (why, shard) => print({ drop: "all", why, shard }),
};

// A key is its columns' text joined by ":", with "%" and ":" escaped.
const columns = (key) => key.split(":").map((part) => part.replace(/%3A|%25/g, decodeURIComponent));

function apply(shard, { op, domain, key }) {
  if (["insert", "update", "delete", "invalidate"].includes(op)) cache.dropKey(domain, columns(key));
  else if (["truncate", "reset"].includes(op) && domain) cache.dropDomain(domain);
  else cache.dropAll(op, shard); // a reset of the shard, or an op from a later release
}

// The record of shard 0 begins with the format and the number of shards.
async function countShards(redis) {
  const record = await redis.get(name(0, "shard"));
  if (!record) throw new Error(`nothing under prefix ${prefix}; check REDIS_PREFIX, and that the worker runs`);
  const [format, shards] = record.split(",").map(Number);
  if (format !== 1) {
    console.error(`Redis holds format ${format}, and this script reads format 1`);
    process.exit(1);
  }
  return shards;
}

// Returns where to read on. With nothing newer to read, a stream must end where we stand: if it does
// not, Redis has lost data or trimmed everything, and no entry may come to reveal it.
async function check(redis, shard, at) {
  const replies = await redis
    .multi()
    .hget(name(shard, "state"), "seq")
    .xrevrange(name(shard, "invalidations"), "+", "-", "COUNT", 1)
    .xrange(name(shard, "invalidations"), `(${at?.id ?? "0-0"}`, "+", "COUNT", 1)
    .exec();
  const [seq, [newest], [unread]] = replies.map(([error, reply]) => {
    if (error) throw error;
    return reply;
  });
  const end = { id: newest?.[0] ?? "0-0", seq: Number(seq) };
  if (at && (unread || (end.seq === at.seq && (!newest || end.id === at.id)))) return at;
  cache.dropAll(at ? "gap" : "start", shard);
  return end;
}

// Each process reads from its own positions. A consumer group would split the entries among them.
async function read(redis, positions) {
  const names = positions.map((_, shard) => name(shard, "invalidations"));
  const ids = positions.map((at) => at.id);
  const streams = await redis.xread("COUNT", 1000, "BLOCK", 1000, "STREAMS", ...names, ...ids);
  for (const [stream, entries] of streams ?? []) {
    const shard = names.indexOf(stream);
    for (const [id, fields] of entries) {
      const entry = {};
      for (let i = 0; i < fields.length; i += 2) entry[fields[i]] = fields[i + 1];
      // Trimming tells a reader nothing. Only seq shows that entries were missed.
      const seq = Number(entry.seq);
      if (seq !== positions[shard].seq + 1) cache.dropAll("gap", shard);
      apply(shard, entry);
      positions[shard] = { id, seq };
    }
  }
}

// ioredis reconnects by itself. The timeout gives up on a connection that has gone silent.
const redis = new Redis(process.env.REDIS_URL ?? "redis://localhost:6379/0", {
  maxRetriesPerRequest: 0,
  socketTimeout: 10_000,
});
redis.on("error", (error) => console.error(`redis: ${error.message}`));

let positions = [];
let checkedAt = -Infinity;
for (;;) {
  try {
    if (performance.now() - checkedAt > 1000) {
      const shards = await countShards(redis);
      if (shards !== positions.length) positions = Array(shards).fill(null);
      for (const [shard, at] of positions.entries()) positions[shard] = await check(redis, shard, at);
      checkedAt = performance.now();
    }
    await read(redis, positions);
  } catch (error) {
    // The positions are kept, so nothing is missed. Until this passes, the cache may be stale.
    console.error(`retrying: ${error.message}`);
    checkedAt = -Infinity;
    await sleep(500);
  }
}
