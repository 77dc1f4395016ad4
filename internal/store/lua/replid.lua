-- The id of this server's history. It changes on a restart and on a promotion. A replica has none to offer.
local function replid()
  local info = redis.call('INFO', 'replication')
  if not string.find(info, 'role:master', 1, true) then return '' end
  return string.match(info, 'master_replid:(%w+)') or ''
end
