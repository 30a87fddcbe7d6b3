#!/bin/sh
# Clean on a cluster of one `dask scheduler` and two `dask worker` processes.
#
#   examples/cluster.sh SOURCE OUT [FLAGS OF itrim clean]
#
# Everything listens on loopback. Across machines, give --host an address on a private network, put the
# scheduler file where all can read it, and start the workers there with the same version of itrim_dask.
set -eu

folder=$(mktemp -d)
file=$folder/scheduler.json
pids=
finish() {
    # They hold nothing, and a worker that loses its scheduler while it shuts down can hang.
    kill -KILL $pids 2>/dev/null || true
    wait 2>/dev/null
    rm -rf "$folder"
}
trap finish EXIT
trap 'exit 143' INT TERM

dask scheduler --host 127.0.0.1 --port 0 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --scheduler-file "$file" 2>"$folder/scheduler.log" &
pids="$pids $!"
for worker in 1 2; do
    dask worker --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --no-nanny \
        --nthreads 1 --memory-limit 1GB --death-timeout 60 --local-directory "$folder" \
        --scheduler-file "$file" 2>"$folder/worker$worker.log" &
    pids="$pids $!"
done

itrim clean "$@" --scheduler-file "$file" --connect-timeout 60
