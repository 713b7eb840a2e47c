-- Returns the name and the API of the other pair that has a call or is just creating it, or else nothing.
-- A call belongs to the pair that has its record, so ownership needs no upkeep of its own.
local pairs_by_name, claim = KEYS[1], KEYS[2]
local own, call, claim_ms, records_prefix = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local claimant = redis.call('GET', claim)
local known = redis.call('HGETALL', pairs_by_name)
for n = 1, #known, 2 do
  local pair = known[n]
  if pair ~= own and (pair == claimant or redis.call('HEXISTS', records_prefix .. pair, call .. '\tcall') == 1) then
    return { pair, known[n + 1] }
  end
end
if tonumber(claim_ms) > 0 then
  redis.call('SET', claim, own, 'PX', claim_ms)
end
return nil
