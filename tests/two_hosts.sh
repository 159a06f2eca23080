#!/bin/bash
# Make two hosts on this machine, and run a command on the first. Call it as
#     unshare --net --mount --uts --pid --fork --kill-child --mount-proc bash two_hosts.sh FOLDER COMMAND...
# so that nothing outlives it. alpha and beta each have their own network, name, /dev/shm and FOLDER/scratch.
# FOLDER/ssh stands in for ssh, and FOLDER/lose-beta cuts beta off and freezes it, so that nothing is closed.
set -eu
folder=$1
shift
mkdir -p "$folder/scratch"
printf '127.0.0.1 localhost\n10.77.0.1 alpha\n10.77.0.2 beta\n' > "$folder/hosts"
mount --bind "$folder/hosts" /etc/hosts

unshare --net --mount --uts sleep infinity &
beta=$!
until [ "$(cat /proc/$beta/comm)" = sleep ]; do sleep 0.01; done
on_beta="nsenter --target $beta --net --mount --uts --wd=$PWD"
ip link add cable type veth peer name cable netns $beta
set_up="hostname \$0 && ip link set lo up && ip address add \$1/24 dev cable && ip link set cable up &&
    mount -t tmpfs none /dev/shm && mount -t tmpfs none '$folder/scratch'"
sh -c "$set_up" alpha 10.77.0.1
$on_beta sh -c "$set_up" beta 10.77.0.2

cat > "$folder/ssh" << END
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
shift
# As with ssh, what runs on beta is no child of this process, and is not ended with it.
$on_beta setsid --fork --wait sh -c "\$*"
END
cat > "$folder/lose-beta" << END
#!/bin/bash
$on_beta ip link set cable down
for process in /proc/[0-9]*; do
    if [ "\$(readlink \$process/ns/uts)" = "$(readlink /proc/$beta/ns/uts)" ]; then kill -STOP \${process#/proc/}; fi
done 2> /dev/null
true
END
chmod +x "$folder/ssh" "$folder/lose-beta"
"$@"
