-- The start of each script. KEYS: the log's marks, a key that is never set, the database's id, the
-- two hashes of the reservations, and then the keys that the arguments go with, in their order.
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

-- HELD maps a key to its claims by Xid, and HOLDERS maps an Xid to its keys. Both are MessagePack.
local function unpacked(hash, field)
  local packed = redis.call('HGET', hash, field)
  return packed and cmsgpack.unpack(packed) or {}
end

local function release(xid)
  local keys = unpacked(HOLDERS, xid)
  for _, key in ipairs(keys) do
    local claims = unpacked(HELD, key)
    claims[xid] = nil
    if next(claims) then
      redis.call('HSET', HELD, key, cmsgpack.pack(claims))
    else
      redis.call('HDEL', HELD, key)
    end
  end
  if keys[1] then redis.call('HDEL', HOLDERS, xid) end
end

