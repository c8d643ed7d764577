-- Wireshark dissector for the files that `nomaemu trace pcap` writes.
--
--   wireshark -X lua_script:nomaemu.lua trace.pcapng
--
-- Filter on nomaemu.type, .traffic, .slot, .sender, .receiver, .node, .index, .answers and .size,
-- or on any message field, as in nomaemu.status.p > 0.1. Works with Lua 5.2 to 5.4.

-- BEGIN GENERATED
local MESSAGES = {
  DeviceSetup = { traffic = "emulation", "number:int", "id:text", "seed:int", "algorithm:text", "initial_p:float", "options:text", "source:text" },
  Link = { traffic = "emulation", "slot:int", "present:bool", "in_range:bool", "cell_size:int" },
  Status = { traffic = "emulation", "p:float", "next_slot:int", "regret:float" },
  Poll = { traffic = "radio", "start:int", "end:int" },
  Transmissions = { traffic = "radio", "start:int", "offsets:text", "next_slot:int" },
  Feedback = { traffic = "signalling", "slot:int", "start:int", "end:int", "y:text", "y_mean:float", "y_variance:float", "own_share:float", "decoded:int", "rate:float", "served:int", "unheard:int", "unheard_in_cell:int" },
  Timeout = { traffic = "emulation", "slot:int" },
  Probe = { traffic = "signalling", "slot:int", "end:int", "mode:text" },
  Aggregate = { traffic = "signalling", "slot:int", "order:int", "sums:text" },
  Assign = { traffic = "signalling", "slot:int", "p:float" },
  Commit = { traffic = "emulation", "slot:int" },
  TrafficSetup = { traffic = "emulation", "queued:bool", "arrivals:text", "rate:float", "jitter_slots:float", "slots:text", "queue_packets:int", "acknowledged:bool", "max_attempts:int", "ack_delay_slots:int", "channels:int", "tx_power_dbm:float" },
  DutyCycledSetup = { traffic = "emulation", "queued:bool", "arrivals:text", "rate:float", "jitter_slots:float", "slots:text", "queue_packets:int", "acknowledged:bool", "max_attempts:int", "ack_delay_slots:int", "channels:int", "tx_power_dbm:float", "cycle_slots:int" },
  Beacon = { traffic = "emulation", "path_loss_db:float", "place:int", "places:int" },
  Wake = { traffic = "radio", "start:int", "end:int", "acknowledged:text" },
  Attempts = { traffic = "radio", "start:int", "offsets:text", "next_slot:int", "channels:text", "gains:float" },
  SlottedWake = { traffic = "radio", "start:int", "end:int", "acknowledged:text", "known:int", "codes:text" },
  Heard = { traffic = "signalling", "known:int", "codes:text" },
  Tally = { traffic = "signalling", "start:int", "end:int", "acknowledged:text" },
  Ledger = { traffic = "emulation", "firsts:text", "waited:text", "offered:int", "overflowed:int", "cleared:int", "queued:int", "sending:bool", "busy:int", "powers_dbm:float", "counts:text", "repeats:text", "refused:text", "kept:text" },
  Update = { traffic = "signalling", "slot:int", "acknowledged:text", "path_loss_db:float" },
  Packets = { traffic = "signalling", "slot:int", "acknowledged:text", "path_loss_db:float", "slots:text" },
  Glance = { traffic = "radio", "start:int", "end:int", "acknowledged:text" },
  Sighting = { traffic = "radio", "firsts:text", "waited:text", "offered:int", "next_arrival:int" },
  StationSetup = { traffic = "emulation", "devices:int", "noise_mw:float", "threshold:float", "sic_depth:int", "sic_residual:float", "bandwidth_hz:float" },
  ReceiverSetup = { traffic = "emulation", "channels:int", "collision:bool", "acknowledges:bool", "hears_any:bool" },
  SlottedReceiverSetup = { traffic = "emulation", "channels:int", "collision:bool", "acknowledges:bool", "hears_any:bool", "announces:bool", "frame_slots:int", "replicating:text" },
  Cell = { traffic = "emulation", "members:text", "served:text" },
  Window = { traffic = "emulation", "start:int", "per_slot:bool" },
  Receptions = { traffic = "radio", "start:int", "offsets:text", "width:int", "signals:text", "rest_mw:text" },
  Collect = { traffic = "radio",  },
  Decodes = { traffic = "radio", "slots:text", "senders:text", "rates:text" },
  SlottedCollect = { traffic = "radio", "end:int" },
  Announcement = { traffic = "radio", "slots:text", "senders:text", "rates:text", "busy:text", "codes:text" },
  Relayed = { traffic = "radio", "slots:text", "senders:text", "rates:text" },
  Close = { traffic = "emulation", "end:int" },
  Report = { traffic = "emulation", "start:int", "end:int", "devices:text", "decoded:text", "rate_sum:text", "rate_squares:text", "outcomes:text" },
  Peek = { traffic = "radio",  },
  Reading = { traffic = "radio", "devices:text", "decoded:text" },
  Backlogs = { traffic = "signalling", "devices:text", "shares:text" },
  Publish = { traffic = "emulation",  },
  Broadcast = { traffic = "signalling", "start:int", "offsets:text", "y:text", "served:int", "unheard:int" },
  Compare = { traffic = "emulation", "device:int", "order:int" },
  PowerSums = { traffic = "signalling", "sums:text" },
  Survey = { traffic = "emulation", "go_on:bool" },
  Levels = { traffic = "signalling", "served:text", "busy:text", "power_mw:text", "slots:text", "senders:text" },
  ControllerSetup = { traffic = "emulation", "seed:int", "algorithm:text", "options:text", "max_evaluations:int", "devices:text", "served:text", "initial_p:text", "earlier_p:text", "earlier_objective:text" },
  Assignment = { traffic = "signalling", "p:text", "final:bool", "converged:bool", "objective:float", "predicted_mean:float", "predicted_std:float", "model:text" },
  Observation = { traffic = "signalling", "reports:text" },
  SurveyObservation = { traffic = "signalling", "reports:text", "stations:text", "levels:text" },
  QueueStatus = { traffic = "emulation", "p:float", "next_slot:int", "regret:float", "protocol:bool", "listens:bool" },
  SurveyAssignment = { traffic = "signalling", "p:text", "final:bool", "converged:bool", "objective:float", "predicted_mean:float", "predicted_std:float", "model:text" },
}
-- END GENERATED

local ARRAYS = {
  { 4, "le_uint" }, { 8, "le_uint64" }, { 8, "le_int64" }, { 4, "le_float" }, { 8, "le_float" },
}
local SHOWN = 8

local protocol = Proto("nomaemu", "nomaemu message")
local MAKE = {
  int = ProtoField.int64, float = ProtoField.double, bool = ProtoField.bool, text = ProtoField.string,
}
local fields, kinds = {}, {}

local function declare(name, kind)
  fields[name] = MAKE[kind]("nomaemu." .. name, name:match("[^.]*$"))
  kinds[name] = kind
end

for _, name in ipairs({ "index", "slot", "answers", "size" }) do declare(name, "int") end
for _, name in ipairs({ "sender", "receiver", "node", "type", "traffic" }) do declare(name, "text") end
for message, layout in pairs(MESSAGES) do
  for position, entry in ipairs(layout) do
    local name, kind = entry:match("(.*):(.*)")
    layout[position] = message:lower() .. "." .. name
    declare(layout[position], kind)
  end
end
protocol.fields = fields

-- The msgpack codes that are followed by a length, with the size of that length.
local TEXT = { [0xd9] = 1, [0xda] = 2, [0xdb] = 4 }
local BINARY = { [0xc4] = 1, [0xc5] = 2, [0xc6] = 4 }
local EXTENSION = { [0xc7] = 1, [0xc8] = 2, [0xc9] = 4 }
local LIST = { [0xdc] = 2, [0xdd] = 4 }
local MAP = { [0xde] = 2, [0xdf] = 4 }

local function array(buffer, at, length)
  local layout = ARRAYS[buffer(at, 1):uint()]
  local count, shown = math.floor(length / layout[1]), {}
  for index = 0, math.min(count, SHOWN) - 1 do
    local first = at + 1 + index * layout[1]
    if first + layout[1] > buffer:len() then break end
    local range = buffer(first, layout[1])
    shown[#shown + 1] = tostring(range[layout[2]](range))
  end
  local more = count > #shown and string.format(", ... %d in all", count) or ""
  return "[" .. table.concat(shown, ", ") .. more .. "]", at + 1 + length
end

-- Reads one msgpack value, and returns it with the offset after it. A list or map comes back as
-- text, and whatever the capture cut off as nil.
local function read(buffer, at)
  if at + 1 > buffer:len() then return nil, at end
  local code = buffer(at, 1):uint()
  at = at + 1
  if code < 0x80 then return Int64(code), at end
  if code >= 0xe0 then return Int64(code - 256), at end
  if code == 0xc0 then return nil, at end
  if code == 0xc2 or code == 0xc3 then return code == 0xc3, at end
  if code == 0xca or code == 0xcb then
    local size = code == 0xca and 4 or 8
    return buffer(at, size):float(), at + size
  end
  if code >= 0xcc and code <= 0xd3 then
    local size = math.floor(2 ^ (code % 4))
    local range = buffer(at, size)
    return (code >= 0xd0 or size == 8) and range:int64() or Int64(range:uint64()), at + size
  end
  if code >= 0xd4 and code <= 0xd8 then return array(buffer, at, math.floor(2 ^ (code - 0xd4))) end

  local size = TEXT[code] or BINARY[code] or EXTENSION[code] or LIST[code] or MAP[code]
  local length = code >= 0xa0 and code - 0xa0 or code % 16
  if size then length, at = buffer(at, size):uint(), at + size end
  if EXTENSION[code] then return array(buffer, at, length) end
  if BINARY[code] then return string.format("<%d bytes>", length), at + length end
  if TEXT[code] or (code >= 0xa0 and code < 0xc0) then
    local captured = math.min(length, buffer:len() - at)
    return captured > 0 and buffer(at, captured):string(ENC_UTF_8) or "", at + length
  end
  local items = {}
  for index = 1, (MAP[code] or code < 0x90) and 2 * length or length do
    local item
    item, at = read(buffer, at)
    items[index] = tostring(item)
  end
  return "(" .. table.concat(items, ", ") .. ")", at
end

function protocol.dissector(buffer, packet, root)
  local tree, at = root:add(protocol, buffer()), 1

  local function take(parent, name)
    local first = at
    local value
    value, at = read(buffer, at)
    if value ~= nil then
      if kinds[name] == "float" and type(value) ~= "number" then value = value:tonumber() end
      parent:add(fields[name], buffer(first, math.min(at, buffer:len()) - first), value)
    end
    return value
  end

  take(tree, "index")
  local slot = take(tree, "slot")
  local sender, receiver = take(tree, "sender"), take(tree, "receiver")
  take(tree, "answers")
  tree:add(fields.node, sender == "emulator" and receiver or sender):set_generated()
  tree:add(fields.size, Int64(buffer:reported_len() - at)):set_generated()
  local body = tree:add(buffer(at), "Message")
  at = at + 1
  local message = take(body, "type")
  local layout = MESSAGES[message] or { traffic = "unknown" }
  body:add(fields.traffic, layout.traffic):set_generated()
  for _, name in ipairs(layout) do take(body, name) end

  packet.cols.protocol = "nomaemu"
  packet.cols.src, packet.cols.dst = sender, receiver
  packet.cols.info = string.format("%s at slot %s", message, tostring(slot))
end
