-- Returns a pair's epoch and version, whether the changes since the given ones are on record, and then those changes.
local head, records, changes = KEYS[1], KEYS[2], KEYS[3]
local known_epoch, known_version, history = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])

local stored = redis.call('HMGET', head, 'epoch', 'version', 'oldest')
local epoch, version, oldest = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0
if redis.call('EXISTS', records) == 0 then
  return { 0, 0, 0, {} }
end
if epoch ~= known_epoch or known_version < math.max(oldest, version - history) then
  return { epoch, version, 0, {} }
end
local changed = {}
for _, key in ipairs(redis.call('ZRANGEBYSCORE', changes, known_version + 1, '+inf')) do
  changed[#changed + 1] = key
  changed[#changed + 1] = redis.call('HGET', records, key) or ''
end
return { epoch, version, 1, changed }
