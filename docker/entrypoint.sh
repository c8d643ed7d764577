#!/bin/sh
# Starts one role under Compose. The emulator makes fresh CURVE keys and passes the nodes theirs
# through /keys, a volume that lives only in memory. Other arguments go to `nomaemu` as they are.
set -eu

await() {  # await SECONDS COMMAND...
    tenths=$(($1 * 10))
    shift
    until "$@"; do
        [ $((tenths -= 1)) -gt 0 ] || return 1
        sleep 0.1
    done
}

emulate() {  # emulate SERVICE FLAG...
    service=$1
    shift
    rm -f /keys/ready /keys/refused
    exec 9>/keys/running
    flock 9
    trap 'touch /keys/refused' EXIT
    scenario=$SCENARIO
    [ ! -e "/scenarios/$scenario" ] || scenario=/scenarios/$scenario
    if ! nomaemu check --launch external -- "$scenario"; then
        echo "Under Compose, SCENARIO is a shipped name or a path within SCENARIO_DIR." >&2
        exit 2
    fi
    if ! await 20 test -w /results/runs; then
        echo "error: cannot write to runs/. Set NOMAEMU_USER=\$(id -u):\$(id -g)." >&2
        exit 2
    fi
    cp /tmp/keys/node.key_secret /tmp/keys/emulator.key /keys/
    echo "$service" >/keys/service
    touch /keys/ready
    # If the host's user is another than ours, that user must still be able to edit the results.
    [ "$(stat -c %u /results/runs)" = "$(id -u)" ] || umask 000
    cd /results
    exec nomaemu run --launch external --bind tcp://0.0.0.0:5555 --keys /tmp/keys \
        --trace "$TRACE" "$@" -- "$scenario"
}

case ${1:-} in
compose-emulator)
    nomaemu keys /tmp/keys >/dev/null
    # The live emulator starts first, and holds this lock until it ends.
    flock --nonblock --shared /keys/live true || exec flock --shared /keys/live true
    emulate emulator
    ;;
compose-live)
    exec 8>/keys/live
    flock 8
    nomaemu keys /tmp/keys >/dev/null
    emulate live --watch "0.0.0.0:$2" --mqtt mqtt://mosquitto:1883 --mqtt-format "$MQTT_FORMAT"
    ;;
compose-node)
    # With --exit-code-from, the first exit kills the other containers, so the emulator goes first.
    trap 'flock --shared --wait 30 /keys/running sleep 1 || true' EXIT
    if ! await 120 test -e /keys/ready -o -e /keys/refused || [ ! -e /keys/ready ]; then
        echo "error: the emulator did not start; see its log" >&2
        exit 2
    fi
    nomaemu "$2" --connect "tcp://$(cat /keys/service):5555" --keys /keys --count auto --hosts "$3" --wait 150
    ;;
*)
    exec nomaemu "$@"
    ;;
esac
