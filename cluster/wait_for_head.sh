#!/usr/bin/env bash
# Wait up to a minute until the head at IP PORT listens, and then for its own node to register.
for _ in {1..60}; do
  if (exec 3<>"/dev/tcp/$1/$2") 2>/dev/null; then
    sleep 3
    exit 0
  fi
  sleep 1
done
echo "error: the head at $1:$2 did not start" >&2
exit 2
