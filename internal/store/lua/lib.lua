-- Put before every script that changes a shard. docs/protocol.md describes the formats.
-- All of a script's keys are declared, so that Redis Cluster refuses it whole during a slot migration.
local RECORD, STATE, PENDING, INVALIDATIONS = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local FORMAT = 1
local sub, match, format = string.sub, string.match, string.format

-- Unlike GET, MGET takes a key of the wrong type for missing.
local function get(key)
  return redis.call('MGET', key)[1]
end

local function blank(text)
  if text ~= '' then return text end
end

local shard = {floor = 0}
do
  local raw = get(RECORD) or ''
  local written = tonumber(match(raw, '^(%d+),') or FORMAT)
  if written > FORMAT then
    return redis.error_reply('NEWERFORMAT ' .. written)
  end
  local count, state, replid, floor = match(raw, '^%d+,(%d+),(%a+),(%w+),(%d+)$')
  if count then
    shard = {count = count, state = state, replid = replid, floor = tonumber(floor)}
  end
end

local function save_shard()
  redis.call('SET', RECORD, format('%d,%s,%s,%s,%d', FORMAT, shard.count, shard.state, shard.replid, shard.floor))
end

local function micros()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end

-- Draws a generation above every earlier one, and above the clock, so a wipe cannot bring one back.
local generation
local function draw()
  local last = tonumber(redis.call('HGET', STATE, 'generation')) or 0
  generation = format('%016d', math.max(last + 1, shard.floor + 1, micros()))
  redis.call('HSET', STATE, 'generation', generation)
  return generation
end

-- A script is atomic, so one generation serves every fence that it renews.
local function fresh()
  return generation or draw()
end

-- Compares two int64s written in decimal. Lua's numbers are exact only up to 2^53.
local function compare(a, b)
  if #a < 16 and #b < 16 then return tonumber(a) - tonumber(b) end
  local sign = sub(a, 1, 1) == '-' and -1 or 1
  if (sub(b, 1, 1) == '-') ~= (sign < 0) then return sign end
  if #a ~= #b then return sign * (#a - #b) end
  local high = tonumber(sub(a, 1, -10)) - tonumber(sub(b, 1, -10))
  if high ~= 0 then return high end
  return sign * (tonumber(sub(a, -9)) - tonumber(sub(b, -9)))
end

local function higher(a, b)
  if not a or (b and compare(b, a) > 0) then return b end
  return a
end

-- Returns version + 1, or nil past the largest int64.
local function successor(version)
  if #version < 16 then return format('%d', tonumber(version) + 1) end
  if version == '9223372036854775807' then return nil end
  local high, low = tonumber(sub(version, 1, -10)), tonumber(sub(version, -9))
  low = low + (high < 0 and -1 or 1)
  if low < 0 then
    high, low = high + 1, 999999999
  elseif low > 999999999 then
    high, low = high + 1, 0
  end
  return format('%d%09d', high, low)
end

local function decode(raw)
  if not raw then return nil end
  local g, short = match(raw, '^(%d%d%d%d%d%d%d%d%d%d%d%d%d%d%d%d)(.*)$')
  if not g then return nil end
  if short == '' then return {generation = g} end
  if match(short, '^%d%d%d$') then
    local version = match(short, '^0?0?(%d+)$')
    return {generation = g, version = version, seen = version}
  end
  local version, seen, deleted, rest = match(short, '^,(%-?%d*),(%-?%d*),(d?)(.*)$')
  if not version or version == '-' or seen == '-' then return nil end
  local f = {generation = g, version = blank(version), seen = blank(seen), deleted = deleted == 'd'}
  if rest ~= '' then
    local reserved, token, xid, deadline = match(rest, '^,(%-?%d*),(%w+),(%d*),(%d+)$')
    if not token or reserved == '-' then return nil end
    f.pending = {version = blank(reserved), token = token, xid = blank(xid), deadline = deadline}
  end
  return f
end

-- The two short forms are integers, which Redis stores without a string.
local ZEROS = {'00', '0', ''}
local function encode(f)
  local p = f.pending
  if not p and not f.deleted and f.version == f.seen then
    if not f.version then return f.generation end
    if #f.version <= 3 and sub(f.version, 1, 1) ~= '-' then return f.generation .. ZEROS[#f.version] .. f.version end
  end
  local text = f.generation .. ',' .. (f.version or '') .. ',' .. (f.seen or '') .. (f.deleted and ',d' or ',')
  if p then
    text = text .. ',' .. (p.version or '') .. ',' .. p.token .. ',' .. (p.xid or '') .. ',' .. p.deadline
  end
  return text
end

local domains = {}
local function domain(key)
  if not domains[key] then
    local floor, fingerprint, state = match(get(key) or '', '^(%d+),(%x*),(%a+)$')
    domains[key] = {floor = tonumber(floor) or 0, fingerprint = fingerprint or '', state = state or 'closed'}
  end
  return domains[key]
end

local function save_domain(key)
  local d = domains[key]
  redis.call('SET', key, format('%d,%s,%s', d.floor, d.fingerprint, d.state))
end

-- Returns the fence in raw, and whether it counted as missing. One below a floor keeps only its reservation,
-- without the version: a writer whose own reservation was lost may commit that very one.
local function revive(raw, domain_key)
  local f = decode(raw)
  if f and tonumber(f.generation) >= math.max(shard.floor, domain(domain_key).floor) then
    return f, false
  end
  local pending = f and f.pending
  if pending then pending.version = nil end
  return {generation = fresh(), pending = pending}, true
end

-- Scripts over keys get each one's domain record and fence in KEYS, and a table of arguments in ARGV[1].
local function source(i)
  return KEYS[3 + 2 * i], KEYS[4 + 2 * i]
end

local function release(f, member)
  f.pending = nil
  redis.call('ZREM', PENDING, member)
end

local function publish(op, name, key, version)
  local seq = format('%d', redis.call('HINCRBY', STATE, 'seq', 1))
  redis.call('XADD', INVALIDATIONS, '*', 'seq', seq, 'op', op, 'domain', name, 'key', key, 'version', version, 'lsn', '')
end
