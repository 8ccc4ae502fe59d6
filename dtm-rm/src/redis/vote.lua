-- Checks a transaction's reads and steps, and reserves its keys.
-- ARGV: the Xid; the steps; a count, and each read's hash; a count, and each key's claim.
-- It returns a verdict, the position of the step, read or claim that it is about, and a text.
local xid, steps = next_argument(), next_steps()

-- This changes nothing, and fails on a replica or a server that is out of memory.
redis.call('SETRANGE', NEVER_SET, 0, '')

local needed = { { 'HGET', HELD, xid }, { 'HSET', HELD, xid, '' }, { 'HDEL', HELD, xid } }
local writes = false
for _, step in ipairs(steps) do writes = writes or step.command ~= 'EXPECT' end
if writes then
  needed = { { 'HGET', MARKS, xid }, { 'HSET', MARKS, xid, '' }, { 'TIME' }, unpack(needed) }
  local found = redis.call('TYPE', MARKS).ok
  if found ~= 'none' and found ~= 'hash' then
    return redis.error_reply('WRONGTYPE ' .. MARKS .. ' must be a hash; delete it')
  end
end
for _, call in ipairs(needed) do
  if not redis.acl_check_cmd(unpack(call)) then
    return redis.error_reply('NOPERM the user lacks the right to ' .. call[1] ..
      ', which the reservations and the mark of a transaction need; grant it')
  end
end

for position = 1, tonumber(next_argument()) do
  local value = redis.pcall('GET', next_key())
  local hash = type(value) == 'string' and redis.sha1hex(value) or value and 'no string' or ''
  if hash ~= next_argument() then return { 'changed', position, '' } end
end

-- A claim says whether the key is read and written, the type that the writes need and the one that
-- they leave, and how far they can move a number.
local function clashes(claim, other)
  local function harms(a, b)
    return a.writes and b.reads or a.leaves ~= '' and b.needs ~= '' and a.leaves ~= b.needs
  end
  return harms(claim, other) or harms(other, claim)
end

local keys, claims_by_key = {}, {}
for position = 1, tonumber(next_argument()) do
  local key = next_key()
  local claim = { reads = next_argument() == '1' }
  claim.writes = next_argument() == '1'
  claim.needs = next_argument()
  claim.leaves = next_argument()
  claim.amount = tonumber(next_argument())
  local claims, sum = unpacked(HELD, key), claim.amount
  claims[xid] = nil
  for holder, other in pairs(claims) do
    if clashes(claim, other) then return { 'reserved', position, holder } end
    sum = sum + other.amount
  end
  if sum > claim.amount then
    local value = redis.pcall('GET', key)
    if sum + math.abs(type(value) == 'string' and tonumber(value) or 0) > LARGEST then
      return { 'reserved', position, (next(claims)) }
    end
  end
  claims[xid], keys[position], claims_by_key[key] = claim, key, claims
end

for position, step in ipairs(steps) do
  if step.command == 'EXPECT' and redis.pcall('GET', step.key) ~= (step.arguments[1] or false) then
    return { 'refused', position, 'it does not hold the expected value' }
  end
end
local position, refusal = find_refusal(steps)
if refusal then return { 'refused', position, refusal } end

redis.call('HSET', HOLDERS, xid, cmsgpack.pack(keys))
for key, claims in pairs(claims_by_key) do redis.call('HSET', HELD, key, cmsgpack.pack(claims)) end
return { 'yes', 0, redis.call('GET', ID) or '' }
