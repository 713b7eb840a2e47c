-- Fences off every earlier writer of a pair. Returns the new epoch, or 0 if another node holds the lease.
local head, lease = KEYS[1], KEYS[2]
local node, lease_ms, force, known_epoch = ARGV[1], ARGV[2], ARGV[3] == '1', tonumber(ARGV[4])

local holder = redis.call('GET', lease)
if holder and holder ~= node and not force then
  return 0
end
-- Epochs follow the clock, so that they still grow after Redis has lost its data.
local fence = tonumber(redis.call('HGET', head, 'fence')) or 0
local epoch = math.max(fence + 1, known_epoch + 1, tonumber(redis.call('TIME')[1]))
-- A Redis that is out of memory lets a script run to its end if its first write is a deletion.
redis.call('DEL', lease)
redis.call('HSET', head, 'fence', epoch)
redis.call('SET', lease, node, 'PX', lease_ms)
return epoch
