-- Applies one batch of the serving node's changes, and renews its lease. An empty value deletes its key.
--
-- A refill is a batch of the step 'begin', any number of 'part' and one of 'end'. Meanwhile the version is 0, so no
-- node that knows more follows these records, and any that takes over begins a refill of its own.
local head, lease, records, changes, pairs_by_name = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local node, lease_ms, pair, api_url, claim_prefix = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local epoch, version, known_epoch, known_version = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])
local step, history, time, frees = ARGV[10], tonumber(ARGV[11]), ARGV[12], ARGV[13] == '1'
local first = 14

local stored = redis.call('HMGET', head, 'fence', 'epoch', 'version', 'refill')
local fence, stored_epoch, stored_version = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0, tonumber(stored[3]) or 0
-- The second case is a batch that timed out, and arrives after its repetition.
if fence > epoch or (stored_epoch == epoch and stored_version >= version) then
  return 'deposed'
end
local has_records = redis.call('EXISTS', records) == 1
if step == 'change' then
  if stored_epoch < known_epoch or stored_version < known_version or stored_version == 0 or not has_records then
    return 'behind'
  end
elseif step ~= 'begin' and (stored_version ~= 0 or stored[4] ~= ARGV[8] .. ':' .. ARGV[9]) then
  return 'behind'
end

-- A Redis that is out of memory judges a script by its first write, and lets it run to its end if that is a deletion.
if frees then
  redis.call('DEL', lease)
end
if step == 'begin' or step == 'part' then
  redis.call('HSET', head, 'fence', epoch, 'version', 0, 'refill', ARGV[6] .. ':' .. ARGV[7], 'time', time)
else
  redis.call('HSET', head, 'fence', epoch, 'epoch', epoch, 'version', version, 'time', time)
end
if step == 'begin' then
  redis.call('UNLINK', changes)
  -- This epoch is before all real ones, so only a node that knows nothing takes what there is so far.
  if not has_records then
    redis.call('HSET', head, 'epoch', 1)
  end
elseif step == 'end' then
  redis.call('HSET', head, 'oldest', version)
end
for n = first, #ARGV, 2 do
  local key, value = ARGV[n], ARGV[n + 1]
  if value == '' then
    redis.call('HDEL', records, key)
  elseif redis.call('HSET', records, key, value) == 1 and key:sub(-5) == '\tcall' then
    redis.call('DEL', claim_prefix .. key:sub(1, -6))
  end
  if step == 'change' then
    redis.call('ZADD', changes, version, key)
  end
end
-- Failed attempts use versions up, so all the history may expire at once. Later batches then forget the rest.
local kept = redis.call('ZRANGEBYSCORE', changes, '-inf', version - history, 'WITHSCORES', 'LIMIT', 1000, 1)
redis.call('ZREMRANGEBYSCORE', changes, '-inf', kept[2] or version - history)
redis.call('HSET', pairs_by_name, pair, api_url)
if tonumber(lease_ms) > 0 then
  redis.call('SET', lease, node, 'PX', lease_ms)
else
  redis.call('DEL', lease)
end
return 'written'
