#!/usr/bin/env bash
# A trial of a cluster whose parts share files and nothing else. The client, the scheduler and two workers
# each get a network namespace, joined by a bridge in a fifth, and speak TLS. The host's network is untouched.
# It runs the demo there and on local workers, and passes if both workers took part and the results agree.
# Needs root and iproute2. From the project's root, after `make env`: sudo deploy/namespaces.sh
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PATH="$here/../.venv/bin:$PATH"
work=$(mktemp -d)
prefix=tfpipe-$$
made=()

finish() {
    for space in "${made[@]}"; do
        ip netns pids "$space" | xargs --no-run-if-empty kill -9 || true
        ip netns delete "$space"
    done
    rm -rf "$work"
}
trap finish EXIT

add_space() {
    ip netns add "$prefix-$1"
    made+=("$prefix-$1")
    ip -n "$prefix-$1" link set lo up
}

add_host() {
    add_space "$1"
    ip -n "$prefix-switch" link add "$1" type veth peer name eth0 netns "$prefix-$1"
    ip -n "$prefix-switch" link set "$1" master switch up
    ip -n "$prefix-$1" address add "$2/24" dev eth0
    ip -n "$prefix-$1" link set eth0 up
}

on() { ip netns exec "$prefix-$1" "${@:2}"; }

add_space switch
ip -n "$prefix-switch" link add switch type bridge
ip -n "$prefix-switch" link set switch up
add_host client 10.77.0.1
add_host scheduler 10.77.0.2
add_host worker3 10.77.0.3
add_host worker4 10.77.0.4

on client tfpipe demo --out "$work/local" --workers 1 >/dev/null

eval "$(python "$here/tls.py" "$work/tls")"
scheduler=tls://10.77.0.2:8786
quiet=(--no-dashboard --dashboard-address 127.0.0.1:0)
on scheduler dask scheduler --host 10.77.0.2 --port 8786 --protocol tls "${quiet[@]}" &>"$work/scheduler.log" &
for n in 3 4; do
    on "worker$n" dask worker $scheduler --host "10.77.0.$n" --nthreads 1 --memory-limit 2GB \
        --local-directory "$work/scratch$n" "${quiet[@]}" &>"$work/worker$n.log" &
done
disown -a

ask() { on client python -c "from distributed import Client; client = Client('$scheduler', timeout=120); $1"; }
ask "client.wait_for_workers(2, 120)" || { tail "$work"/*.log; exit 1; }
on client tfpipe demo --out "$work/cluster" --scheduler $scheduler
ask "
done = client.run(lambda dask_worker: dask_worker.state.executed_count)
print('Tasks by worker:', done)
assert len(done) == 2 and all(done.values())"
cmp "$work/local/results.csv" "$work/cluster/results.csv"
cmp "$work/local/predictions.csv" "$work/cluster/predictions.csv"
echo "Passed: the results are those of local workers."
