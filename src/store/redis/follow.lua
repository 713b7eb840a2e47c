-- Returns a pair's epoch and version, and one page of the changes since the given ones: the version that it reaches, or
-- 0 if they are not on record, and then its records. A page ends with a whole batch.
local head, records, changes = KEYS[1], KEYS[2], KEYS[3]
local known_epoch, known_version, history = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local page, most = tonumber(ARGV[4]), tonumber(ARGV[5])

local stored = redis.call('HMGET', head, 'epoch', 'version', 'oldest')
local epoch, version, oldest = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0
if redis.call('EXISTS', records) == 0 then
  return { 0, 0, 0, {} }
end
if epoch ~= known_epoch or known_version < math.max(oldest, version - history) then
  return { epoch, version, 0, {} }
end
local last = redis.call('ZRANGEBYSCORE', changes, known_version + 1, '+inf', 'WITHSCORES', 'LIMIT', page, 1)
local reached = tonumber(last[2]) or version
local keys = redis.call('ZRANGEBYSCORE', changes, known_version + 1, reached, 'LIMIT', 0, most + 1)
if #keys > most then
  return { epoch, version, 0, {} }
end
local changed = {}
for _, key in ipairs(keys) do
  changed[#changed + 1] = key
  changed[#changed + 1] = redis.call('HGET', records, key) or ''
end
return { epoch, version, reached, changed }
