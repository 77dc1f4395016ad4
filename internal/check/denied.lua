#!lua flags=no-writes
-- Runs none of the commands in ARGV[1]. Returns the indexes, from 0, of those that this user may not run.
local denied = {}
for i, words in ipairs(cjson.decode(ARGV[1])) do
  local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
  if not (known and allowed) then denied[#denied + 1] = i - 1 end
end
return denied
