-- wrk script: asks for FOLDER/1.m4s to FOLDER/COUNT.m4s in turn, then prints requests, errors and p99 latency.
local requests, turn = {}, 0

function init(args)
  for number = 1, tonumber(args[2]) do
    requests[number] = wrk.format("GET", args[1] .. number .. ".m4s")
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(string.format("%d %d %d\n", summary.requests, failed, latency:percentile(99)))
end
