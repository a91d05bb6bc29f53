-- wrk script: asks for the targets in a file, one a line; then prints requests, errors and p99 latency.
-- Its arguments are the file, how many requests go out together, and "once" to stop at the end of the list.
local requests, turn, once = {}, 0, false

function init(args)
  for target in io.lines(args[1]) do
    requests[#requests + 1] = string.rep(wrk.format("GET", target), tonumber(args[2]))
  end
  once = args[3] == "once"
end

function request()
  turn = turn % #requests + 1
  if once and turn == #requests then
    wrk.thread:stop()
  end
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status
  io.write(string.format("%d %d %d\n", summary.requests, failed, latency:percentile(99)))
end
