#!/bin/sh
# Has a replica take over, with every write, before a Redis or Valkey master is told to stop.
# A Slotwise node does that by itself. The argument names the engine's client program.
set -u
cli=$1

is_master() {
  case $("$cli" INFO replication) in *role:master*) ;; *) return 1 ;; esac
}

# Each replica has a line: slave0:ip=10.0.0.1,port=6379,state=online,offset=1,lag=0
"$cli" INFO replication | while IFS='=,' read -r _ ip _ port _ state _; do
  if [ "$state" = online ] && timeout 2 "$cli" -e -h "$ip" -p "$port" CLUSTER FAILOVER; then
    # The servers give up after five seconds.
    tenths=50
    while [ "$tenths" -gt 0 ] && is_master; do
      tenths=$((tenths - 1))
      sleep 0.1
    done
    # Clients that were waiting are sent on before this address goes silent.
    sleep 1
    break
  fi
done
