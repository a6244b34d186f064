# Process 1 of the namespaces that fence.sh makes. It builds the node's file system, moves into it, and runs boot.sh.
set -euo pipefail
[ $$ = 1 ] || { echo 'Only fence.sh may run this.' >&2 && exit 1; }
state=$1 root=$2 binaries=$3 family=$4
here=$(realpath "$(dirname "$0")")

# bind SOURCE TARGET [OPTIONS]
bind() {
  if [ -d "$1" ]; then mkdir -p "$2"; elif [ ! -e "$2" ]; then install -D /dev/null "$2"; fi
  mount --bind --options "${3:-rw}" "$1" "$2"
}

mkdir -p "$state"/{merged,upper,work,lib,shared,sysctls}
mount -t overlay overlay -o "lowerdir=$root,upperdir=$state/upper,workdir=$state/work,volatile" "$state/merged"
cd "$state/merged"
# Containers are overlays too, and one cannot write into another.
bind "$state/lib" var/lib
bind "$state/shared" shared
bind "$binaries" opt/bin ro
bind "$here" opt/node ro
for image in "${@:5}"; do bind "$image" "opt/images/$(basename "$image")" ro; done
mount -t tmpfs tmpfs run

mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do bind "/dev/$device" "dev/$device"; done
ln -s null dev/kmsg
ln -s /proc/self/fd dev/fd

mount -t proc proc proc
bind proc/sys/net "$state/net"
bind proc/sys proc/sys ro
mount --move "$state/net" proc/sys/net
[ ! -e proc/sysrq-trigger ] || bind /dev/null proc/sysrq-trigger ro
# The kubelet insists on these host-wide values, so it is shown plain files that have them.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$state/sysctls/$(basename "${setting%=*}")
  echo "${setting#*=}" >"$file"
  bind "$file" "proc/sys/${setting%=*}" ro
done

mount -t sysfs -o ro sysfs sys
mount -t tmpfs -o mode=755 tmpfs sys/fs/cgroup
# In the new cgroup namespace, the top of each hierarchy is the cgroup that fence.sh made.
while IFS=: read -r _ controllers _; do
  case $controllers in
  '') mount --mkdir -t cgroup2 cgroup2 sys/fs/cgroup/unified ;;
  name=*) mount --mkdir -t cgroup -o "none,$controllers" cgroup "sys/fs/cgroup/${controllers#name=}" ;;
  *) mount --mkdir -t cgroup -o "$controllers" cgroup "sys/fs/cgroup/$controllers" ;;
  esac
done </proc/self/cgroup

mkdir old
pivot_root . old
cd /
hash -r
umount --lazy old
# Only now that this machine's mounts are out of sight may the node's be shared.
mount --make-rshared /
hostname node

dropped=-sys_module,-sys_time,-sys_boot,-sys_rawio
exec env -i PATH=/opt/bin:/usr/sbin:/usr/bin HOME=/root setpriv --bounding-set $dropped --inh-caps $dropped \
  catatonit -- timeout --foreground 1h bash /opt/node/boot.sh "$family"
