-- Applies a batch: moves its fences, appends its entries, and moves the checkpoint last.
-- KEYS: the four of lib.lua, the events stream, the batch's domain records, then each fence that it touches.
-- Changes come in runs: op, domain, LSN, xid and count, then each one's fence, key and version.
-- With no owner there is no checkpoint: that is a replay or a manual invalidation.
local owner, from, to, witness, max_len, replay, names, sparse, changes, events = cmsgpack.unpack(ARGV[1])
local EVENTS, FIRST = KEYS[5], 6 + #names
local call, tonumber = redis.call, tonumber

local held = call('HMGET', STATE, 'owner', 'position', 'seq')
if owner ~= '' then
  if held[1] ~= owner then return {'moved'} end
  if held[2] ~= from then return {held[2] == to and 'ok' or 'moved'} end
end
-- Scripts do not roll back: fail on a key of the wrong type before anything is written.
local length
if #changes > 0 then
  length = call('XLEN', INVALIDATIONS)
  call('ZCARD', PENDING)
end
if #events > 0 then call('XLEN', EVENTS) end

local fences = #KEYS >= FIRST and call('MGET', unpack(KEYS, FIRST)) or {}
local placeholders = {}
local floors = {}
for d = 1, #names do floors[d] = format('%016d', math.max(shard.floor, domain(KEYS[5 + d]).floor)) end

local function advance(raw, d, op, text, version, xid)
  local f = revive(raw, KEYS[5 + d])
  version = blank(version)
  if replay or op == 'invalidate' then
    f.generation = fresh()
    return encode(f)
  end

  local p = f.pending
  -- A version that is not known to follow from the fence's replaces it. A fence left above its row
  -- would not move for the changes that lead up to it.
  local restart = version and (not f.seen or compare(version, f.seen) <= 0 or (f.deleted and op == 'insert'))
  local renew = restart or op == 'delete' or not version
  if op == 'delete' then
    f.version, f.seen, f.deleted = higher(f.version, version), nil, true
  else
    f.version = restart and version or higher(f.version, version)
    f.seen, f.deleted = version, false
  end

  -- The change may be older than the reservation and still carry a higher version, if the row
  -- was re-inserted since. So the xid decides, where there is one.
  if p then
    local own = p.xid and tonumber(p.xid) % 4294967296 == xid
    if own or (not p.xid and op ~= 'delete' and version and p.version and compare(version, p.version) >= 0) then
      release(f, names[d] .. ':' .. text)
      if op == 'delete' then f.version = higher(f.version, p.version) end
      renew = renew or version ~= p.version
    end
  end
  if renew then f.generation = fresh() end
  return encode(f)
end

-- The loop below bounds the worker's speed, and converting numbers would be a fifth of it.
-- So it compares digits of equal length as text, and builds each seq from its tens and a digit.
local DIGITS = {[0] = '0', '1', '2', '3', '4', '5', '6', '7', '8', '9'}
local before = tonumber(held[3]) or 0
local seq = before
local unit = seq % 10
local tens = seq < 10 and '' or format('%d', (seq - unit) / 10)

-- The short form of a version, or false if it has none.
local shorts = {}
local function shorten(version)
  shorts[version] = #version <= 3 and match(version, '^%d+$') and ZEROS[#version] .. version or false
  return shorts[version]
end

local i = 1
while changes[i] do
  local op, d, lsn, xid, last = changes[i], changes[i + 1], changes[i + 2], changes[i + 3], i + 4 + 3 * changes[i + 4]
  local name, thin, plain = names[d], sparse[d], not replay and op ~= 'delete'
  for j = i + 5, last, 3 do
    local at, text, version = changes[j], changes[j + 1], changes[j + 2]
    local raw = fences[at]
    if at == 0 then
      floors[d] = draw()
      domain(KEYS[5 + d]).floor = tonumber(floors[d])
      save_domain(KEYS[5 + d])
    elseif raw or not thin then
      -- The two common cases need no decoding: a first version, and a short fence that moves forward.
      local short, value = plain and shorts[version], nil
      if short == nil then short = shorten(version) end
      if short and not raw then
        value = fresh() .. short
      elseif short and #raw == 19 and raw > floors[d] then
        value = sub(raw, 1, 16) .. short
        if value <= raw then value = nil end
      end
      value = value or advance(raw, d, op, text, version, xid)
      fences[at] = value
      -- In a sparse domain a placeholder that only gets a new generation stays one.
      if thin then placeholders[at] = #value == 16 and (placeholders[at] or call('PEXPIRETIME', KEYS[FIRST + at - 1])) or nil end
    end

    seq, unit = seq + 1, unit + 1
    if unit == 10 then unit, tens = 0, format('%d', seq / 10) end
    if replay then
      call('XADD', INVALIDATIONS, '*', 'seq', tens .. DIGITS[unit], 'op', op, 'domain', name, 'key', text, 'version', version, 'lsn', lsn, 'replay', '1')
    else
      call('XADD', INVALIDATIONS, '*', 'seq', tens .. DIGITS[unit], 'op', op, 'domain', name, 'key', text, 'version', version, 'lsn', lsn)
    end
  end
  i = last + 1
end

local written, count = {}, 0
for at = 1, #KEYS - FIRST + 1 do
  if fences[at] then
    written[count + 1], written[count + 2], count = KEYS[FIRST + at - 1], fences[at], count + 2
  end
end
if count > 0 then call('MSET', unpack(written)) end
for at, expires in pairs(placeholders) do
  if expires > 0 then call('PEXPIREAT', KEYS[FIRST + at - 1], format('%d', expires)) end
end
if length and max_len ~= '0' and length + seq - before > tonumber(max_len) then
  call('XTRIM', INVALIDATIONS, 'MAXLEN', '~', max_len)
end

for e = 1, #events, 6 do
  local fields = {'id', events[e], 'topic', events[e + 1], 'key', events[e + 2], 'type', events[e + 3],
    'payload', events[e + 4], 'lsn', events[e + 5]}
  if replay then fields[13], fields[14] = 'replay', '1' end
  call('XADD', EVENTS, '*', unpack(fields))
end

if owner == '' then
  call('HSET', STATE, 'seq', tens .. DIGITS[unit])
else
  call('HSET', STATE, 'seq', tens .. DIGITS[unit], 'position', to, 'witness', witness, 'applied_at', format('%d', micros() / 1000))
end
return {'ok'}
