-- The start of each script. KEYS: the log's marks, a key that is never set, the database's id, the
-- two hashes of the reservations, and then the key of each step, in their order.
local MARKS, NEVER_SET, ID, HELD, HOLDERS = unpack(KEYS, 1, 5)
local TYPES = {
  INCRBY = 'string', HSET = 'hash', HDEL = 'hash', SADD = 'set', SREM = 'set', RPUSH = 'list',
  XADD = 'stream',
}
local LARGEST = 9.2e18

local keys_read, arguments_read = 5, 0
local function next_key()
  keys_read = keys_read + 1
  return KEYS[keys_read]
end
local function next_argument()
  arguments_read = arguments_read + 1
  return ARGV[arguments_read]
end

-- A count, and then each step's command, its count of arguments, and those.
local function next_steps()
  local steps = {}
  for position = 1, tonumber(next_argument()) do
    local step = { command = next_argument(), key = next_key(), arguments = {} }
    for at = 1, tonumber(next_argument()) do step.arguments[at] = next_argument() end
    steps[position] = step
  end
  return steps
end

-- The position of the first write that the server would refuse, and why.
local function find_refusal(steps)
  local types, values = {}, {}
  for position, step in ipairs(steps) do
    local command, key, argument = step.command, step.key, step.arguments[1]
    if command ~= 'EXPECT' then
      if not redis.acl_check_cmd(command, key, unpack(step.arguments)) then
        return position, 'the user lacks the right'
      end
      local found, needed = types[key] or redis.call('TYPE', key).ok, TYPES[command]
      if needed and found ~= 'none' and found ~= needed then
        return position, 'it holds a ' .. found .. ', not a ' .. needed
      end
      if command == 'INCRBY' then
        local value = values[key] or found == 'none' and '0' or redis.call('GET', key)
        local whole = type(value) == 'number' or value == '0' or value:match('^-?[1-9]%d*$')
        if not whole or math.max(math.abs(value), math.abs(value + argument)) > LARGEST then
          return position, 'it holds no integer, or would overflow'
        end
        values[key] = value + argument
      elseif command == 'SET' or command == 'DEL' then
        needed, values[key] = argument and 'string' or 'none', argument
      end
      types[key] = needed or found
    end
  end
end

-- HOLDERS maps an Xid to its claims, and HELD maps a key to the sum of the claims on it. Both are
-- MessagePack. A claim says whether its key is read and written, the type that the writes need and
-- the one that they leave, and how far they can move a number.
local function sum_on(key)
  local packed = redis.call('HGET', HELD, key)
  return packed and cmsgpack.unpack(packed) or
    { count = 0, reads = 0, writes = 0, amount = 0, needs = {}, leaves = {} }
end

-- Adds a claim to its key's sum, or with a sign of -1 takes it away.
local function count(claim, sign)
  local sum = sum_on(claim.key)
  sum.count, sum.amount = sum.count + sign, sum.amount + sign * claim.amount
  for _, flag in ipairs { 'reads', 'writes' } do
    if claim[flag] then sum[flag] = sum[flag] + sign end
  end
  for _, field in ipairs { 'needs', 'leaves' } do
    local kind = claim[field]
    local total = (sum[field][kind] or 0) + sign
    sum[field][kind] = kind ~= '' and total > 0 and total or nil
  end
  if sum.count > 0 then
    redis.call('HSET', HELD, claim.key, cmsgpack.pack(sum))
  else
    redis.call('HDEL', HELD, claim.key)
  end
end

-- This changes nothing, and fails on a replica. After it, the script may write past `maxmemory`.
local function begin_writing()
  redis.call('HDEL', NEVER_SET, '')
end

local function release(xid)
  local packed = redis.call('HGET', HOLDERS, xid)
  if not packed then return end
  redis.call('HDEL', HOLDERS, xid)
  for _, claim in ipairs(cmsgpack.unpack(packed)) do count(claim, -1) end
end

