-- Checks a transaction's reads and steps, and reserves its keys.
-- ARGV: the Xid; the steps; a count, and each read's key and hash; a count, and each claim. Those
-- keys are not in KEYS, for which the server would ask the right to write.
-- It returns a verdict, the position of the step, read or claim that it is about, and a text.
local xid, steps = next_argument(), next_steps()

local needed = {
  { 'HGET', HELD, xid }, { 'HSET', HELD, xid, '' }, { 'HDEL', HELD, xid }, { 'HGETALL', HOLDERS },
}
local writes = false
for _, step in ipairs(steps) do writes = writes or step.command ~= 'EXPECT' end
if writes then
  -- This changes nothing, and fails on a replica or a server that is out of memory.
  redis.call('SETRANGE', NEVER_SET, 0, '')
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
begin_writing()
release(xid)

for position = 1, tonumber(next_argument()) do
  local value = redis.pcall('GET', next_argument())
  local hash = type(value) == 'string' and redis.sha1hex(value) or value and 'no string' or ''
  if hash ~= next_argument() then return { 'changed', position, '' } end
end

local function has_other(kinds, own)
  for kind in pairs(kinds) do
    if own ~= '' and kind ~= own then return true end
  end
end

local function could_overflow(claim, sum)
  if sum.amount <= 0 then return false end
  local value = redis.pcall('GET', claim.key)
  local size = math.abs(type(value) == 'string' and tonumber(value) or 0)
  return size + claim.amount + sum.amount > LARGEST
end

local function clashes(claim, sum)
  return claim.writes and sum.reads > 0 or claim.reads and sum.writes > 0 or
    has_other(sum.needs, claim.leaves) or has_other(sum.leaves, claim.needs) or
    could_overflow(claim, sum)
end

local claims = {}
for position = 1, tonumber(next_argument()) do
  local claim = { key = next_argument() }
  claim.reads = next_argument() == '1'
  claim.writes = next_argument() == '1'
  claim.needs = next_argument()
  claim.leaves = next_argument()
  claim.amount = tonumber(next_argument())
  if clashes(claim, sum_on(claim.key)) then return { 'reserved', position, '' } end
  claims[position] = claim
end

for position, step in ipairs(steps) do
  if step.command == 'EXPECT' and redis.pcall('GET', step.key) ~= (step.arguments[1] or false) then
    return { 'refused', position, 'it does not hold the expected value' }
  end
end
local position, refusal = find_refusal(steps)
if refusal then return { 'refused', position, refusal } end

redis.call('HSET', HOLDERS, xid, cmsgpack.pack(claims))
for _, claim in ipairs(claims) do count(claim, 1) end
return { 'yes', 0, redis.call('GET', ID) or '' }
