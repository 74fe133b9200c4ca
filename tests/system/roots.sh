# shellcheck shell=bash
# Fresh Debian roots, made by mmdebstrap from this machine's own mirror. Source scripts/common.sh first.

cache=${target:?}/system

# The first of apt's sources that is Debian's main archive, whoever serves it.
debian_mirror() {
    # shellcheck disable=SC2016 # apt expands it.
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# make_root FOLDER RELEASE [PACKAGE...] keeps a root that was made from the same recipe.
make_root() {
    local root=$1 release=$2 mirror recipe
    install_packages mmdebstrap debian-archive-keyring
    [ -n "$(debian_mirror)" ] || as_root apt-get -qq update
    mirror=$(debian_mirror)
    [ -n "$mirror" ] || fail "none of apt's sources is a mirror of Debian"
    recipe="$mirror ${*:2}"
    [ "$(cat "$root.recipe" 2>/dev/null)" != "$recipe" ] || return 0

    echo "Making a root of Debian $release in $root" >&2
    mkdir -p "$cache"
    as_root rm -rf --one-file-system "$root" "$root.recipe"
    # apt in the root reaches the mirror as it does here. A guest is thrown away, so nothing is synced.
    # shellcheck disable=SC2016 # mmdebstrap gives each hook the root as $1.
    as_root mmdebstrap --quiet --variant=apt --include="ca-certificates ${*:3}" \
        --aptopt="$(apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until})" \
        --aptopt='APT::Install-Recommends "false"' --dpkgopt=force-unsafe-io \
        --setup-hook='for path in /etc/apt/mirrors /etc/apt/auth.conf* /usr/local/share/ca-certificates; do
            [ ! -e $path ] || { mkdir -p "$1${path%/*}" && cp -aT $path "$1$path"; }; done' \
        --setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d"; cd "$1/etc/initramfs-tools"
            echo MODULES=list >conf.d/guest; printf "%s\n" virtio_pci virtio_blk ext4 >modules' \
        --skip=cleanup/apt/lists "$release" "$root" "deb $mirror $release main"
    echo "$recipe" >"$root.recipe"
}

# in_root ROOT [HERE:THERE]... COMMAND...
# All that it sees of this machine is read-only, since packages' scripts would change /sys and /dev.
# The mounts are for this command alone, so removing a root cannot reach through them.
in_root() {
    # shellcheck disable=SC2016 # The inner shell expands them.
    as_root unshare --mount --pid --fork --kill-child bash -ec '
        root=$1
        while shift && [[ $1 = /*:/* ]]; do mount --mkdir --bind -o ro "${1%:*}" "$root${1##*:}"; done
        mount -t proc -o ro proc "$root/proc"
        mount --bind -o ro /sys "$root/sys"
        exec chroot "$root" env -i PATH=/usr/sbin:/usr/bin HOME=/root DEBIAN_FRONTEND=noninteractive "$@"
    ' in_root "$@"
}
